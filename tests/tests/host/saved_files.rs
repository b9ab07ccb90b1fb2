//! Policy files as editors leave them.

use rbac_tests::Host;

const FILE: &str = "/etc/rbac/policy.d/books.toml";
const TAKE: &str = "rbacctl assume-role clerk";
const GRANT: &str = "# Zoë's\n[user.betty]\nroles = ['clerk']\n";

#[test]
fn what_editors_leave_behind_neither_grants_nor_breaks_a_reload() {
    let host = Host::with_policy("[role.clerk]\n");
    host.write(FILE, GRANT);
    host.sh("rbacctl policy reload").ok();
    host.ssh("betty", TAKE).ok();
    host.sh(r"set -e; cd /etc/rbac/policy.d
        for copy in books.toml{~,.bak,.orig,.save,.dpkg-old,.rpmsave,.~1~} '#books.toml#' .books.toml '~$books.toml'; do
          cp books.toml $copy
        done
        head -c 4096 /dev/urandom | tee .books.toml.swp >._books.toml
        ln -s root@testhost.1234:1700000000 '.#books.toml'
        install -m 666 -o betty /dev/null '.~lock.books.toml#'
        touch 4913; mkdir old; cp books.toml old
        echo '[user.betty]' >books.toml
        rbacctl policy reload")
        .ok();
    host.ssh("betty", TAKE).exits(1);
    host.sh("rbacctl policy lint")
        .ok()
        .says("books.toml~")
        .says(".#books.toml");
    host.sh("systemctl restart rbacd && rbacctl status")
        .ok()
        .lacks("WARNING");
    host.ssh("betty", TAKE).exits(1);
}

#[test]
fn every_usual_encoding_reloads() {
    let host = Host::with_policy("[role.clerk]\n");
    let windows = GRANT.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}");
    let mut betty = host.login("betty");
    for bytes in [
        windows.clone().into_bytes(),
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        GRANT.chars().map(|c| u8::try_from(c).unwrap()).collect(),
    ] {
        host.sh(&format!("rm -f {FILE} && rbacctl policy reload"))
            .ok();
        betty.run(TAKE).exits(1);
        host.write(FILE, bytes);
        host.sh("rbacctl policy reload").ok();
        betty.run(TAKE).ok();
    }
    host.write(FILE, b"[user.zo\xeb]\n");
    host.sh("rbacctl policy reload").exits(1).warns("Latin-1");
    betty.run(TAKE).ok();
}
