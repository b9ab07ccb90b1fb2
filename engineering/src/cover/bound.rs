//! Local search for many pairs of which no two can share a role. Each needs a role of its own, so
//! their number is a lower bound, and the pairs are a proof that anyone can check.

use fastrand::Rng;

use super::kernel::Kernel;
use super::tally::Tally;

/// How many swaps a step compares, by turns: many suit dense matrices, and one leaves a dead end.
const COMPARED: [usize; 3] = [20, 1, 40];
/// How often it draws to find them.
const DRAWS: usize = 64;
/// How rarely a step forces in any pair, whatever that costs.
const STEPS_PER_SHAKE: u32 = 2000;

pub struct Bound<'a> {
    kernel: &'a Kernel,
    rng: Rng,
    /// Which chosen pairs each pair can share a role with.
    tally: Tally,
    /// The chosen pairs, each with its number in the tally.
    chosen: Vec<(u32, usize)>,
    spare: Vec<usize>,
    work: u64,
    compared: [usize; 3],
    pub best: Vec<u32>,
}

impl<'a> Bound<'a> {
    pub fn new(kernel: &'a Kernel, seed: u64, halted: &dyn Fn() -> bool) -> Self {
        let mut bound = Self {
            kernel,
            rng: Rng::with_seed(seed),
            tally: Tally::new(kernel.pairs.len()),
            chosen: Vec::new(),
            spare: Vec::new(),
            work: 0,
            compared: COMPARED,
            best: Vec::new(),
        };
        for pair in kernel.tightest_first() {
            if bound.tally.is_untouched(pair) {
                bound.choose(pair);
                if halted() {
                    break;
                }
            }
        }
        bound.record();
        bound
    }

    /// Searches until `work` more is done or it has `enough` pairs.
    pub fn run(&mut self, work: u64, enough: usize) {
        let end = self.work + work;
        while self.work < end && self.best.len() < enough {
            let pair = self
                .pick_swap()
                .unwrap_or_else(|| self.rng.u32(..self.kernel.pairs.len() as u32));
            self.force(pair);
            while let Some(free) = self.tightest_free() {
                self.choose(free);
            }
            self.record();
        }
        self.compared.rotate_left(1);
    }

    fn record(&mut self) {
        if self.chosen.len() > self.best.len() {
            self.best = self.chosen.iter().map(|&(pair, _)| pair).collect();
        }
    }

    fn tightest_free(&self) -> Option<u32> {
        let free = self.tally.untouched().iter().copied();
        free.min_by_key(|&pair| self.kernel.freedom[pair as usize])
    }

    /// A pair that stands against just one chosen pair: of a few, the one that frees the most.
    fn pick_swap(&mut self) -> Option<u32> {
        if self.rng.u32(..STEPS_PER_SHAKE) == 0 {
            return None;
        }
        let freedom = |pair: u32| self.kernel.freedom[pair as usize] as i64;
        let swaps = (0..DRAWS).filter_map(|_| {
            let (chosen, owner) = *self.rng.choice(&self.chosen)?;
            let rival = *self.rng.choice(self.tally.sole(owner))?;
            (rival != chosen).then(|| (freedom(rival) - freedom(chosen), rival))
        });
        swaps.take(self.compared[0]).min().map(|(_, rival)| rival)
    }

    /// Chooses `pair`, and gives up the chosen pairs that can share a role with it.
    fn force(&mut self, pair: u32) {
        let kernel = self.kernel;
        let clashes = kernel.matrix.compatible_with(kernel.pairs[pair as usize]);
        self.work += 300 + 2 * self.chosen.len() as u64;
        let rivals: Vec<_> = self
            .chosen
            .extract_if(.., |&mut (other, _)| clashes(kernel.pairs[other as usize]))
            .collect();
        self.choose(pair);
        for (rival, owner) in rivals {
            self.work +=
                2 * kernel.each_compatible(rival, |other| self.tally.release(other, owner));
            self.spare.push(owner);
        }
    }

    fn choose(&mut self, pair: u32) {
        let owner = self.spare.pop().unwrap_or_else(|| self.tally.new_owner());
        self.work += 2 * self
            .kernel
            .each_compatible(pair, |other| self.tally.touch(other, owner));
        self.chosen.push((pair, owner));
    }
}
