//! Commands that change the policy. Except for `policy edit` and `policy plan`, each builds a
//! [`Change`] and sends it to the daemon.

mod consent;
pub mod editor;
mod merge;
pub mod plan;
mod rename;
mod written;

use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use rbac_common::calls;
use rbac_common::edit::reports::Changed;
use rbac_common::edit::{Change, Holder, SetKind};
use rbac_common::text::printable;

use crate::daemon::{self, SLOW};
use crate::ending;
use crate::failure::{Outcome, YES, cannot};
use crate::output::{self, Format};
use written::WrittenPermission;

#[derive(Args)]
pub struct Assignment {
    /// The user, or with --group the Unix group
    user: String,
    role: String,
    /// USER names a Unix group
    #[arg(long)]
    group: bool,
}

#[derive(Args)]
pub struct AssignArgs {
    #[command(flatten)]
    assignment: Assignment,
    /// End it after this day, at this time, or after this long [default: never]
    #[arg(long, value_name = "WHEN")]
    until: Option<String>,
    /// Also activate it at each login
    #[arg(long)]
    default: bool,
}

#[derive(Args)]
pub struct GrantArgs {
    role: String,
    /// group:NAME, service:NAME, action:NAME, edit:PATH or 'command:[run_as=USER] PATH ARGS'
    permission: WrittenPermission,
}

#[derive(Subcommand)]
pub enum UserCommand {
    /// Give a user an entry with no roles; `assign` does so by itself
    Add { user: String },
    /// Remove a user's entries, with all their assignments
    Delete { user: String },
}

#[derive(Subcommand)]
pub enum RoleCommand {
    /// Define a role
    Add {
        role: String,
        /// Make it an administrative role
        #[arg(long)]
        admin: bool,
        /// What it is for
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
        /// An existing role that it contains
        #[arg(long, value_name = "JUNIOR")]
        contains: Vec<String>,
        /// An existing role that contains it
        #[arg(long, value_name = "SENIOR")]
        contained_by: Vec<String>,
    },
    /// Remove a role, with its assignments and containments
    Delete { role: String },
    /// Rename a role in every file; those who have it active keep it
    Rename { old: String, new: String },
    /// Make one role contain another
    AddJunior { senior: String, junior: String },
    /// Remove a direct containment
    RemoveJunior { senior: String, junior: String },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Scope {
    User,
    Session,
}

#[derive(Subcommand)]
pub enum SeparationCommand {
    /// Define a set of roles that must be kept apart
    #[command(group = ArgGroup::new("kind").required(true))]
    Add {
        set: String,
        #[arg(value_name = "ROLE", num_args = 2.., required = true)]
        roles: Vec<String>,
        /// Limit the roles that a user is authorized for
        #[arg(long = "static", group = "kind")]
        is_static: bool,
        /// Limit the roles that are effective at once
        #[arg(long, group = "kind")]
        dynamic: bool,
        /// How many of the roles are allowed together
        #[arg(long, value_name = "N", default_value_t = 1)]
        at_most: u32,
        /// Count across all of a user's sessions, or in each session alone [default: user]
        #[arg(long, conflicts_with = "is_static")]
        scope: Option<Scope>,
    },
    /// Remove a set
    Delete { set: String },
    /// Put a role into a set
    AddRole { set: String, role: String },
    /// Take a role out of a set
    RemoveRole { set: String, role: String },
    /// Change how many of a set's roles are allowed together
    AtMost {
        set: String,
        #[arg(value_name = "N")]
        at_most: u32,
    },
}

impl Assignment {
    fn parts(self) -> (Holder, String) {
        let holder = if self.group {
            Holder::Group
        } else {
            Holder::User
        };
        (holder(self.user), self.role)
    }
}

pub fn assign(args: AssignArgs, format: Format) -> Outcome {
    let ((holder, role), until, default) = (args.assignment.parts(), args.until, args.default);
    send(
        &Change::Assign {
            holder,
            role,
            until,
            default,
        },
        format,
    )
}

pub fn deassign(args: Assignment, format: Format) -> Outcome {
    let (holder, role) = args.parts();
    send(&Change::Deassign { holder, role }, format)
}

pub fn grant(GrantArgs { role, permission }: GrantArgs, format: Format) -> Outcome {
    let permission = permission.to_grant()?;
    send(&Change::Grant { role, permission }, format)
}

pub fn ungrant(GrantArgs { role, permission }: GrantArgs, format: Format) -> Outcome {
    let permission = permission.permission;
    send(&Change::Ungrant { role, permission }, format)
}

pub fn user(command: UserCommand, format: Format) -> Outcome {
    let change = match command {
        UserCommand::Add { user } => Change::AddUser { user },
        UserCommand::Delete { user } => Change::DeleteUser { user },
    };
    send(&change, format)
}

pub fn role(command: RoleCommand, format: Format) -> Outcome {
    let change = match command {
        RoleCommand::Add {
            role,
            admin,
            description,
            contains: juniors,
            contained_by: seniors,
        } => Change::AddRole {
            role,
            admin,
            description,
            juniors,
            seniors,
        },
        RoleCommand::Delete { role } => Change::DeleteRole { role },
        RoleCommand::Rename { old, new } => {
            let call = calls::RenameRole { old, new };
            let mut answer = daemon::report(SLOW, &call)?;
            (answer.endings.warnings).extend(rename::mentions_in_pam(&call.old, &call.new));
            return report(&answer, format);
        }
        RoleCommand::AddJunior { senior, junior } => Change::AddInheritance { senior, junior },
        RoleCommand::RemoveJunior { senior, junior } => {
            Change::DeleteInheritance { senior, junior }
        }
    };
    send(&change, format)
}

pub fn separation(command: SeparationCommand, format: Format) -> Outcome {
    let change = match command {
        SeparationCommand::Add {
            set,
            roles,
            dynamic,
            at_most,
            scope,
            ..
        } => {
            let kind = match (dynamic, scope) {
                (false, _) => SetKind::Static,
                (true, Some(Scope::Session)) => SetKind::DynamicPerSession,
                (true, _) => SetKind::Dynamic,
            };
            Change::CreateSet {
                set,
                kind,
                roles,
                at_most,
            }
        }
        SeparationCommand::Delete { set } => Change::DeleteSet { set },
        SeparationCommand::AddRole { set, role } => Change::AddSetMember { set, role },
        SeparationCommand::RemoveRole { set, role } => Change::DeleteSetMember { set, role },
        SeparationCommand::AtMost { set, at_most } => Change::SetAtMost { set, at_most },
    };
    send(&change, format)
}

fn send(change: &Change, format: Format) -> Outcome {
    let json = serde_json::to_string(change).map_err(cannot("write JSON"))?;
    report(
        &daemon::report(SLOW, &calls::Change { change: json })?,
        format,
    )
}

fn report(answer: &Changed, format: Format) -> Outcome {
    let headline = match answer.changed {
        true => format!("Done: {} ({}).", answer.result, answer.files.join(", ")),
        false => format!("Nothing to change: {} already.", answer.result),
    };
    show(answer, &headline, format)
}

fn show(answer: &Changed, headline: &str, format: Format) -> Outcome {
    match format {
        Format::Json => output::json(answer)?,
        Format::Text => ending::show(
            &answer.endings,
            &format!("{}\n", printable(headline)),
            format,
        )?,
    }
    Ok(YES)
}
