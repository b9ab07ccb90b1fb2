//! Time limits on a role. The host cannot set its clock or suspend, so the tests move its time zone and freeze the daemon.

use rbac_tests::{Host, Terminal};

use crate::observe::{FREEZE, STATUS, THAW, active, await_processes};

/// Betty has `senior`, which contains `junior`; the limits are all the junior's.
fn policy(junior: &str, betty: &str) -> String {
    format!(
        "[role.junior]\ngroups = ['accounting']\nactions = ['work']\n{junior}\n[role.senior]\ncontains = ['junior']\n\
         [user.betty]\nroles = ['senior']\n{betty}\n"
    )
}

/// Opens a role shell, and sees it warned and ended for `cause`.
#[track_caller]
fn is_warned_and_ended(betty: &mut Terminal, options: &str, cause: &str) {
    betty.start(&format!(
        "rbacctl assume-role senior {options} -- sleep 700"
    ));
    betty.expect("role senior and its processes end in ");
    assert!(betty.expect("save your work").contains(cause));
    betty
        .finish()
        .fails()
        .says("role senior has ended")
        .says(cause);
    assert!(active(&betty.run(STATUS)).is_empty());
}

/// When the role would end, in seconds since 1970.
#[track_caller]
fn deadline(host: &Host, options: &str) -> u64 {
    let until =
        format!("set -o pipefail; rbacctl assume-role senior {options} --json | jq -r .until");
    host.ssh("betty", &format!("until=$({until}) && date +%s -d $until"))
        .number()
}

fn now(host: &Host) -> u64 {
    host.sh("date +%s").number()
}

#[test]
fn duration_ends_a_role_after_a_warning() {
    let host = Host::with_policy(&policy("max_duration = '1h'", ""));
    for (options, seconds) in [("", 3600), ("--for 30m", 1800)] {
        let (before, end, after) = (now(&host), deadline(&host, options), now(&host));
        assert!(
            (before + seconds..=after + seconds).contains(&end),
            "{before} {end} {after}"
        );
    }
    let mut betty = host.terminal("betty");
    betty
        .run("rbacctl assume-role senior --for 2h")
        .exits(1)
        .says("max_duration of junior")
        .says("--for 1h");
    is_warned_and_ended(&mut betty, "--for 3s", "--for 3s");
    host.expect_log(&["event=drop", "role=senior rule=for"]);

    betty
        .run("rbacctl assume-role senior")
        .ok()
        .says("is active until");
    betty
        .run("rbacctl assume-role senior --for 1h")
        .exits(1)
        .says("already active");
    host.set_policy(&policy("max_duration = '3s'", ""));
    betty
        .finish()
        .says("role senior has ended")
        .says("max_duration 3s of junior");
    betty.run("id -nG").prints("betty");
    is_warned_and_ended(&mut betty, "", "max_duration 3s of junior");
}

#[test]
fn hours_follow_the_hosts_zone_across_midnight_or_a_named_one() {
    let host = Host::with_policy(&policy("", ""));
    let tokyo = |when: &str, format: &str| {
        host.sh(&format!("TZ=Asia/Tokyo date -d @{when} '+{format}'"))
            .text()
    };
    let hour = now(&host) / 3600 * 3600;
    let [from, to] = [hour - 3600, hour + 7200].map(|at| tokyo(&at.to_string(), "%H:%M"));
    host.set_policy(&policy(&format!("hours = ['{from}-{to} Asia/Tokyo']"), ""));
    assert_eq!(deadline(&host, ""), hour + 7200);
    let local = policy(&format!("hours = ['{from}-{to}']"), "");
    host.set_policy(&local);
    host.ssh("betty", "rbacctl assume-role senior")
        .exits(1)
        .warns("hours of junior");
    host.set_policy(&format!("[settings]\ntime_zone = 'Asia/Tokyo'\n{local}"));
    assert_eq!(deadline(&host, ""), hour + 7200);
    host.sh("ln -sf /usr/share/zoneinfo/Asia/Tokyo /etc/localtime")
        .ok();
    host.set_policy(&local);
    assert_eq!(deadline(&host, ""), hour + 7200);

    // A zone in which it is a few seconds before one in the morning.
    let mut betty = host.terminal("betty");
    let offset = (86_400 + 3600 - 10 - now(&host) % 86_400) % 86_400;
    let zone = format!(
        "Zone Night {}:{}:{} - NIGHT",
        offset / 3600,
        offset / 60 % 60,
        offset % 60
    );
    let yesterday = host.sh(&format!(
        "echo '{zone}' | zic -d /usr/share/zoneinfo - && ln -sf /usr/share/zoneinfo/Night /etc/localtime && date -d yesterday +%a"
    ));
    host.set_policy(&policy(
        &format!("hours = ['{} 22:00-01:00']", yesterday.text()),
        "",
    ));
    is_warned_and_ended(&mut betty, "", "hours of junior");
    betty
        .run("rbacctl assume-role senior")
        .exits(1)
        .says("hours of junior");
}

#[test]
fn hours_end_when_daylight_saving_skips_their_end() {
    let host = Host::with_policy(&policy("", ""));
    let mut betty = host.terminal("betty");
    let clock = |seconds: i64| format!("$(date -u -d '{seconds} seconds' +%H:%M)");
    let hours = host.sh(&format!(
        "printf 'Zone Spring 0 - STD %s\\n1:00 - DST\\n' \"$(date -u -d '10 seconds' '+%Y %b %-d %Tu')\" | zic -d /usr/share/zoneinfo - \
         && ln -sf /usr/share/zoneinfo/Spring /etc/localtime && echo {}-{}",
        clock(-3600),
        clock(1800)
    ));
    host.set_policy(&policy(&format!("hours = ['{}']", hours.text()), ""));
    is_warned_and_ended(&mut betty, "", "hours of junior");
}

#[test]
fn assignment_lasts_until_its_time_or_through_its_whole_day() {
    let host = Host::with_policy(&policy("", ""));
    let until = |when: &str, format: &str| {
        let when = host.sh(&format!("date -d '{when}' +{format}")).text();
        host.set_policy(&policy("", &format!("until = {{ senior = {when} }}")));
    };
    until("yesterday", "%F");
    host.ssh("betty", "rbacctl assume-role junior")
        .exits(1)
        .warns("ended on");
    let tomorrow = now(&host) / 86_400 * 86_400 + 86_400;
    until(&format!("@{tomorrow}"), "%F");
    assert_eq!(deadline(&host, ""), tomorrow + 86_400);

    let mut betty = host.terminal("betty");
    until("8 seconds", "%FT%TZ");
    is_warned_and_ended(&mut betty, "", "assignment of senior");
    betty
        .run("rbacctl assume-role senior")
        .exits(1)
        .says("ended on");
}

#[test]
fn deadline_holds_across_a_restart_a_stop_and_a_freeze() {
    let host = Host::with_policy(&policy("", ""));
    host.add_program("bus-calls");
    let mut betty = host.terminal("betty");
    let start = |betty: &mut Terminal, seconds: u64| {
        betty.start(&format!(
            "rbacctl assume-role senior --for {seconds}s -- sh -c 'echo started; exec sleep 700'"
        ));
        betty.expect("started");
    };
    start(&mut betty, 8);
    host.sh("systemctl restart rbacd").ok();
    betty
        .finish()
        .fails()
        .says("save your work")
        .says("role senior has ended");

    let stop = ("systemctl stop rbacd", "systemctl start rbacd");
    for (away, back) in [stop, (FREEZE, THAW)] {
        start(&mut betty, 4);
        host.sh(&format!("{away} && sleep 4 && {back}")).ok();
        betty.finish().fails().says("role senior has ended");
        await_processes(&host, "sleep 700", 0);
    }

    // A question that waits for the daemon to wake gets the answer of that moment.
    let mut application = host.ssh_spawn("betty", "bus-calls");
    application.send("Activate st [\"senior\", 3]\nCheck s [\"work\"]\n");
    application.expect("Check ok [1");
    host.sh(FREEZE).ok();
    application.send("Check s [\"work\"]\n");
    host.sh(&format!("sleep 3 && {THAW}")).ok();
    application.finish().ok().says("Check ok [0");
}
