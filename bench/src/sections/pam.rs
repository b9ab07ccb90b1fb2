//! What a module adds to opening and closing a session: three stacks that differ only in it.

use crate::policies::SMALL;
use crate::race::{self, MODULE, Samples, race};
use crate::table::Row;

const ROUNDS: usize = 60;

pub fn measure() -> Vec<Row> {
    let host = race::host(SMALL);
    let stacks = [
        ("bare", ""),
        ("ours", MODULE),
        ("theirs", "session required pam_systemd.so\n"),
    ];
    let lanes = stacks.map(|(service, module)| {
        let bare = "auth required pam_permit.so\nsession required pam_loginuid.so\n";
        host.write(&format!("/etc/pam.d/{service}"), bare.to_owned() + module);
        format!("pamtester {service} betty setcred open_session close_session")
    });
    // With this login open, pam_systemd need not start her user manager each time.
    let _betty = host.login("betty");
    let lanes = lanes.each_ref().map(String::as_str);
    let [bare, ours, theirs] = Samples::new().add(host.sh(&race(ROUNDS, &lanes))).medians();

    // Both modules return success even when they do nothing, so check that they did open sessions.
    assert_eq!(
        host.log_with(&["event=login", "service=ours"]).len(),
        ROUNDS
    );
    assert_eq!(
        host.log_with(&["event=activate", "role=reader"]).len(),
        ROUNDS + 1
    );
    let systemd = host.log_of("systemd");
    assert_eq!(
        systemd
            .iter()
            .filter(|line| line.starts_with("Started session-"))
            .count(),
        ROUNDS + 1
    );
    let work = "Time added to opening and closing a PAM session";
    vec![Row::relative(
        work,
        ours - bare,
        &[("pam_systemd", theirs - bare)],
        0.15,
    )]
}
