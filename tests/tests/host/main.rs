//! Every host test, as modules of one program, so that there is one link step. Run them with `make host-test`.

#![cfg(test)]

mod administration;
mod answers;
mod applications;
mod doctor;
mod ending;
mod engineering;
mod fleet;
mod harness;
mod install;
mod known_failures;
mod reused_pids;
mod scale;
mod slow_directory;
mod staying_behind;
mod manual;
mod polkit;
mod saved_files;
mod account;
mod answers;
mod approval;
mod commands;
mod constraints;
mod deadlines;
mod doctor;
mod engineering;
mod harness;
mod install;
mod logins;
mod observe;
mod reauthentication;
mod service;
mod shells;
mod story;
mod surviving;
mod role_shells;
