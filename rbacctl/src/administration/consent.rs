//! Shows what an edit of the policy would end, and asks whether to go on.

use std::io;

use rbac_common::bus::Kind;
use rbac_common::policy::Sources;

use super::plan;
use crate::{daemon, output};

pub enum Answer {
    GoOn,
    EditAgain,
    Quit,
}

/// Asks on the terminal, unless loading `sources` would end nothing or rbacd is not running.
pub fn ask(sources: &Sources) -> Answer {
    match plan::of(sources) {
        Ok(plan) if plan.would_end.is_empty() => return Answer::GoOn,
        Ok(plan) => plan::endings(&plan).for_each(|line| output::notice(&line)),
        Err(error) if error.kind == Kind::Fault && daemon::is_down() => return Answer::GoOn,
        Err(error) => output::notice(&format!("cannot tell what this edit would end: {error}")),
    }
    loop {
        output::notice("Install this edit? (y)es, (n)o, or (e)dit again [n]");
        let mut answer = String::new();
        let read = io::stdin().read_line(&mut answer);
        match (read, answer.trim().to_lowercase().as_str()) {
            (Err(_), _) | (_, "" | "n" | "no" | "q") => return Answer::Quit,
            (_, "y" | "yes") => return Answer::GoOn,
            (_, "e" | "edit") => return Answer::EditAgain,
            _ => {}
        }
    }
}
