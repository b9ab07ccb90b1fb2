//! Local search for many pairs of which no two can share a role. Each needs a role of its own, so
//! their number is a lower bound, and the pairs are a proof that anyone can check.

use fastrand::Rng;

use super::coverage::Coverage;
use super::kernel::Kernel;

/// How many candidate swaps one step compares. Rounds take these values in turn: many candidates
/// suit dense matrices, and a single random one escapes a local optimum.
const SWAPS_COMPARED: [usize; 3] = [20, 1, 40];
/// The most random draws that one step makes to find those candidates.
const MAX_DRAWS: usize = 64;
/// On average once in this many steps a random pair is chosen, even if that shrinks the set.
const STEPS_PER_RANDOM_MOVE: u32 = 2000;

pub struct Bound<'a> {
    kernel: &'a Kernel,
    rng: Rng,
    /// Which chosen pairs each pair can share a role with.
    coverage: Coverage,
    /// The chosen pairs, each with its owner number in `coverage`.
    chosen: Vec<(u32, usize)>,
    unused_owners: Vec<usize>,
    work: u64,
    compared: [usize; 3],
    pub best: Vec<u32>,
}

impl<'a> Bound<'a> {
    pub fn new(kernel: &'a Kernel, seed: u64, halted: &dyn Fn() -> bool) -> Self {
        let mut bound = Self {
            kernel,
            rng: Rng::with_seed(seed),
            coverage: Coverage::new(kernel.pairs.len()),
            chosen: Vec::new(),
            unused_owners: Vec::new(),
            work: 0,
            compared: SWAPS_COMPARED,
            best: Vec::new(),
        };
        for pair in kernel.by_degree() {
            if bound.coverage.is_uncovered(pair) {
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
            while let Some(free) = self.best_uncovered() {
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

    fn best_uncovered(&self) -> Option<u32> {
        let free = self.coverage.uncovered().iter().copied();
        free.min_by_key(|&pair| self.kernel.degree[pair as usize])
    }

    /// Samples pairs that conflict with exactly one chosen pair, and returns the one whose degree
    /// is lowest compared with the pair that it would replace.
    fn pick_swap(&mut self) -> Option<u32> {
        if self.rng.u32(..STEPS_PER_RANDOM_MOVE) == 0 {
            return None;
        }
        let degree = |pair: u32| self.kernel.degree[pair as usize] as i64;
        let swaps = (0..MAX_DRAWS).filter_map(|_| {
            let (chosen, owner) = *self.rng.choice(&self.chosen)?;
            let rival = *self.rng.choice(self.coverage.sole(owner))?;
            (rival != chosen).then(|| (degree(rival) - degree(chosen), rival))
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
                2 * kernel.each_compatible(rival, |other| self.coverage.uncover(other, owner));
            self.unused_owners.push(owner);
        }
    }

    fn choose(&mut self, pair: u32) {
        let owner = self
            .unused_owners
            .pop()
            .unwrap_or_else(|| self.coverage.new_owner());
        self.work += 2 * self
            .kernel
            .each_compatible(pair, |other| self.coverage.cover(other, owner));
        self.chosen.push((pair, owner));
    }
}
