//! The stopwatch, which runs on the host. It prints times in seconds, and fails if what it timed did.
//!
//! - probe race ROUNDS LANE...        commands in turn; a list of times for each lane
//! - probe calls ROUNDS PERMISSION    Check and Ping in turn on one connection; likewise
//! - probe longest-wait PERMISSION    the slowest Check until standard input closes

mod bus;
mod commands;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;

fn main() -> Outcome<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match Vec::from_iter(args.iter().map(String::as_str)).as_slice() {
        ["race", rounds, lanes @ ..] => println!("{:?}", commands::race(rounds.parse()?, lanes)?),
        ["calls", rounds, permission] => println!("{:?}", bus::calls(rounds.parse()?, permission)?),
        ["longest-wait", permission] => println!("{}", bus::longest_wait(permission)?),
        _ => return Err("give race, calls or longest-wait".into()),
    }
    Ok(())
}
