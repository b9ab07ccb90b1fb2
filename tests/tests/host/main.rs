//! Every host test, as modules of one program, so that there is one link step. Run them with `make host-test`.

mod answers;
mod doctor;
mod engineering;
mod harness;
mod install;
mod story;
