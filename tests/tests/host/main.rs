//! Every host test, as modules of one program, so that there is one link step. Run them with `make host-test`.

mod answers;
mod doctor;
mod ending;
mod engineering;
mod harness;
mod install;
mod known_failures;
mod reused_pids;
mod scale;
mod slow_directory;
mod staying_behind;
mod story;
mod surviving;
