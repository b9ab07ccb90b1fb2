//! The recipes for file transfers, git and cron work as they are written.

use rbac_tests::{Host, eventually, quote};

use crate::manual::blocks;

const PAGE: &str = "docs/transfers-and-cron.md";

/// The host of Getting started, named `office`. Betty's own machine is the same host, where she has no role.
fn office() -> Host {
    let host = Host::boot();
    let guide = blocks("docs/getting-started.md", "sh");
    let define = guide
        .iter()
        .find(|block| block.contains("groupadd"))
        .unwrap();
    host.sh(&format!("set -e\n{define}")).ok();
    host.sh("set -e
         echo '127.0.0.1 office' >>/etc/hosts
         sed -i 's/^localhost/localhost,office/' /etc/ssh/ssh_known_hosts
         sed -i 's|^AuthorizedKeysFile .*|& .ssh/authorized_keys|' /etc/ssh/sshd_config.d/test-host.conf
         systemctl restart ssh
         install -d -o betty -m 700 ~betty/.ssh
         install -o betty -m 600 /root/.ssh/id_ed25519 ~betty/.ssh/")
        .ok();
    host
}

#[test]
fn transfer_and_git_recipes_work_with_a_role_that_is_not_standing() {
    let host = office();
    let betty = |script: &str| host.ssh("betty", &format!("set -e\n{script}"));
    betty(
        "mkdir receipts; echo stamps >receipts/1; echo march >march.csv; echo april >april.csv
         git config --global user.name Betty; git config --global user.email betty@example.com",
    )
    .ok();
    betty("scp april.csv office:/srv/books/")
        .fails()
        .warns("Permission denied");

    for block in blocks(PAGE, "sh") {
        betty(&block).ok();
    }
    host.sh("cd /srv/books; cat receipts/1 march.csv april.csv; stat -c %G receipts/1 march.csv april.csv | uniq")
        .prints("stamps\nmarch\napril\nbooks");
    host.sh("git -c safe.directory='*' --git-dir /srv/books/accounts.git log --format=%s")
        .prints("Open the books");
    betty("cat copy.csv backup/march.csv").prints("april\nmarch");
    // The role ended with each command, and the second key did not change the first.
    betty("ssh office ls /srv/books")
        .fails()
        .warns("Permission denied");

    host.sh("rbacctl deassign betty bookkeeper").ok();
    betty("scp april.csv office-books:/srv/books/").fails();
    betty("ssh office-books true").fails().warns("bookkeeper");
}

#[test]
fn cron_recipe_works_with_a_role_that_is_not_standing() {
    let host = office();
    let [line] = blocks(PAGE, "crontab").try_into().unwrap();
    // Only the time is changed, so that the test need not wait for the night.
    let line = line.replace("30 2 * * *", "@reboot");
    host.ssh("betty", &format!("printf %s {} | crontab -", quote(&line)))
        .ok();
    host.sh("rm -f /run/crond.reboot && systemctl restart cron")
        .ok();
    eventually("the job has written", || {
        host.sh("cat /srv/books/size.log").contains("\t/srv/books")
    });
}
