//! Seeded random histories of the real state, checked after every step against a model that shares
//! no code with it. The steps include restarts, a full disk, steps of the clock, and effects that are
//! carried out late or lost in a crash.

#![allow(clippy::indexing_slicing, reason = "a panic is how a test fails")]

mod model;
mod world;

use std::collections::BTreeMap;

use world::World;

#[test]
fn random_histories_keep_the_rules_of_the_model() {
    let mut seen = BTreeMap::<&str, usize>::new();
    for seed in 0..200 {
        let mut world = World::new(seed);
        for step in 0..150 {
            let outcome = world.step();
            world.check(&format!("seed {seed}, step {step}: {outcome}"));
            *seen.entry(outcome).or_default() += 1;
        }
        world.wind_down(&format!("seed {seed}"));
    }
    // A history in which nothing is ever granted or refused would keep every rule too.
    for outcome in [
        "standing login",
        "activated",
        "job started",
        "not authorized",
        "separated",
        "full",
        "still ending",
        "unsaved",
        "restart",
        "resumed",
        "clock set back",
        "job ended",
        "login swept",
    ] {
        assert!(
            seen.get(outcome).is_some_and(|count| *count >= 20),
            "{outcome}: {seen:?}"
        );
    }
}
