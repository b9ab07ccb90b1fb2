//! The methods that the PAM module calls.

use crate::bus::{arguments, methods};

methods! {
    /// Root only: opens a session whose leader is the calling process.
    OpenSession {
        user: String,
        service: String,
        terminal: String,
        remote: String,
        /// Whether `roles` replace the user's default roles.
        choose: bool,
        roles: Vec<String>,
    } -> OpenedSession, on_socket = true;

    /// Root only: notes the leader's audit session, and gives the groups that the login may keep.
    ConfirmSession { session: u64 } -> Vec<u32>, on_socket = true;

    /// Root only: says that a login is over.
    CloseSession { session: u64 } -> (), on_socket = true;

    /// Root only: the roles that a user could log in with, and their default ones.
    LoginRoles { user: String } -> RoleChoice, on_socket = true;

    /// Fails unless a user may enter through a service or, if roles are named, has them effective.
    Admit { user: String, service: String, roles: Vec<String> } -> (), on_socket = true;
}

arguments! {
    /// The result of [`OpenSession`].
    OpenedSession {
        session: u64,
        /// The gids of the standing roles, which the login program adds to its own.
        groups: Vec<u32>,
        /// Lines to show the user, such as why a default role was skipped.
        notices: Vec<String>,
    }

    /// The result of [`LoginRoles`].
    RoleChoice { offered: Vec<String>, defaults: Vec<String> }
}
