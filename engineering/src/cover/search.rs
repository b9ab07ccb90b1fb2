//! Local search for a cover with one role fewer than the best so far.
//!
//! A step picks an uncovered pair and reshapes, around it, the role that has least to lose. Pairs
//! gain weight while they stay uncovered, so the hard ones come to decide the shape of the roles.

use fastrand::Rng;

use super::coverage::Coverage;
use super::grow::{Grower, Weighted};
use super::kernel::Kernel;
use super::matrix::{Block, distinct};

/// How many roles a step tries to reshape before it takes the best.
const ROLES_TRIED: usize = 3;
/// The most steps for which a reshaped role may not be changed again (the tabu tenure).
const MAX_TABU_STEPS: u64 = 3;

#[derive(Default)]
struct Role {
    columns: Vec<u32>,
    pairs: Vec<u32>,
    /// The role may not be changed before this step, so that a move is not undone at once.
    tabu_until: u64,
}

pub struct Search<'a> {
    kernel: &'a Kernel,
    cap: usize,
    rng: Rng,
    grower: Grower<'a>,
    coverage: Coverage,
    weights: Vec<u64>,
    roles: Vec<Role>,
    /// The indexes of `roles` that are in use.
    live: Vec<usize>,
    step: u64,
    /// The columns of each role of the smallest cover found.
    pub best: Vec<Vec<u32>>,
}

impl<'a> Search<'a> {
    /// Starts from the roles with these columns, and covers the rest greedily.
    ///
    /// Once `halted` returns true, each remaining row becomes one role, which may exceed the cap.
    pub fn new(
        kernel: &'a Kernel,
        cap: usize,
        seed: u64,
        start: &[Vec<u32>],
        halted: &dyn Fn() -> bool,
    ) -> Self {
        let mut search = Self {
            kernel,
            cap,
            rng: Rng::with_seed(seed),
            grower: Grower::new(&kernel.matrix),
            coverage: Coverage::new(kernel.pairs.len()),
            weights: vec![1; kernel.pairs.len()],
            roles: Vec::new(),
            live: Vec::new(),
            step: 0,
            best: Vec::new(),
        };
        for columns in start {
            search.add(search.block_with(columns.clone()));
        }
        search.split_oversized();
        for pair in kernel.by_degree() {
            if search.coverage.is_uncovered(pair) {
                let block = search.first_block(pair, halted());
                search.add(block);
            }
        }
        search.record_and_shrink();
        search
    }

    /// Searches until `work` more is done or the cover has only `enough` roles.
    pub fn run(&mut self, work: u64, enough: usize) {
        let end = self.grower.work + work;
        while self.grower.work < end && self.best.len() > enough && !self.live.is_empty() {
            self.reshape_one();
            if self.coverage.uncovered().is_empty() {
                self.record_and_shrink();
            }
        }
    }

    /// Cuts each role over the cap into pieces, leaving out the columns that other roles supply.
    fn split_oversized(&mut self) {
        for at in (0..self.live.len()).rev() {
            let role = self.live[at];
            if self.roles[role].columns.len() > self.cap {
                let sole = self.coverage.sole(role).iter();
                let columns = distinct(sole.map(|&pair| self.kernel.pairs[pair as usize].column));
                self.remove_role(at);
                for piece in columns.chunks(self.cap) {
                    self.add(self.block_with(piece.to_vec()));
                }
            }
        }
    }

    fn weighted(&self, pair: u32) -> Weighted {
        Weighted {
            pair: self.kernel.pairs[pair as usize],
            weight: self.weights[pair as usize],
        }
    }

    fn weight_of(&self, pairs: &[u32]) -> u64 {
        pairs.iter().map(|&pair| self.weights[pair as usize]).sum()
    }

    /// A block of large weight that holds `pair`, or just its row if `hurry` is set.
    fn first_block(&mut self, pair: u32, hurry: bool) -> Block {
        let seed = self.kernel.pairs[pair as usize];
        if hurry {
            return self.block_with(self.kernel.matrix.columns_of(&[seed.row]));
        }
        let mut open = Vec::new();
        self.kernel.each_compatible(pair, |other| {
            if self.coverage.is_uncovered(other) {
                open.push(self.weighted(other));
            }
        });
        self.grower.grow(seed, &mut open, self.cap, &mut self.rng);
        self.block_around(&open)
    }

    /// Every row that holds `columns`, and all that those rows share if the cap allows.
    fn block_with(&self, columns: Vec<u32>) -> Block {
        let mut block = self.kernel.matrix.closure(&columns);
        if block.columns.len() > self.cap {
            block.columns = columns;
        }
        block
    }

    /// A block with all of `pairs`, widened first by rows or first by columns as chance has it.
    fn block_around(&mut self, pairs: &[Weighted]) -> Block {
        let lines = |of: fn(&Weighted) -> u32| distinct(pairs.iter().map(of));
        if self.rng.bool() {
            let columns = self.kernel.matrix.columns_of(&lines(|item| item.pair.row));
            if columns.len() <= self.cap {
                let rows = self.kernel.matrix.rows_with(&columns);
                return Block { rows, columns };
            }
        }
        self.block_with(lines(|item| item.pair.column))
    }

    fn add(&mut self, block: Block) {
        let role = self.coverage.new_owner();
        self.roles.push(Role::default());
        self.live.push(role);
        self.place(role, block);
    }

    fn place(&mut self, role: usize, block: Block) {
        let pairs = self.kernel.pairs_in(&block);
        let old = std::mem::take(&mut self.roles[role].pairs);
        let matrix = &self.kernel.matrix;
        let words = (block.rows.len() * matrix.columns.len()
            + block.columns.len() * matrix.rows.len())
            / 128;
        self.grower.work += (200 + words + 6 * (pairs.len() + old.len())) as u64;
        old.iter()
            .for_each(|&pair| self.coverage.uncover(pair, role));
        pairs
            .iter()
            .for_each(|&pair| self.coverage.cover(pair, role));
        self.roles[role].columns = block.columns;
        self.roles[role].pairs = pairs;
    }

    /// Removes the redundant roles of a complete cover and saves it as `best`. Then removes the
    /// role whose loss uncovers the least weight, so that the search continues with one role fewer.
    fn record_and_shrink(&mut self) {
        for at in (0..self.live.len()).rev() {
            if self.coverage.sole(self.live[at]).is_empty() {
                self.remove_role(at);
            }
        }
        let columns = |&role: &usize| self.roles[role].columns.clone();
        self.best = self.live.iter().map(columns).collect();
        self.grower.work += (self.kernel.pairs.len() + 30 * self.live.len()) as u64;
        let loss = |&at: &usize| self.weight_of(self.coverage.sole(self.live[at]));
        if let Some(lightest) = (0..self.live.len()).min_by_key(loss) {
            self.remove_role(lightest);
        }
    }

    fn remove_role(&mut self, at: usize) {
        let role = self.live.swap_remove(at);
        self.place(role, Block::default());
    }

    /// The few roles that would lose least by taking in `pair`, with that loss.
    fn cheapest_roles(&mut self, pair: u32) -> Vec<(u64, usize)> {
        let kernel = self.kernel;
        let seed = kernel.pairs[pair as usize];
        let fits = kernel.matrix.compatible_with(seed);
        let mut cheapest: Vec<(u64, usize)> = Vec::with_capacity(ROLES_TRIED + 1);
        let mut limit = u64::MAX;
        let (before, after) = self.live.split_at(self.rng.usize(..self.live.len()));
        'roles: for &role in after.iter().chain(before) {
            self.grower.work += 10;
            if self.roles[role].tabu_until > self.step {
                continue;
            }
            let mut loss = 0;
            let sole = self.coverage.sole(role);
            // A role that is at the cap must also drop a column to make room.
            if self.roles[role].columns.len() >= self.cap
                && !self.roles[role].columns.contains(&seed.column)
            {
                loss = self.weight_of(sole) / self.cap as u64;
                self.grower.work += sole.len() as u64;
            }
            for &other in sole {
                self.grower.work += 2;
                if !fits(kernel.pairs[other as usize]) {
                    loss += self.weights[other as usize];
                    if loss >= limit {
                        continue 'roles;
                    }
                }
            }
            cheapest.insert(
                cheapest.partition_point(|&(less, _)| less <= loss),
                (loss, role),
            );
            cheapest.truncate(ROLES_TRIED);
            if let Some(&(most, _)) = cheapest.get(ROLES_TRIED - 1) {
                limit = most;
            }
        }
        cheapest
    }

    fn reshape_one(&mut self) {
        self.step += 1;
        let uncovered = self.coverage.uncovered();
        let pair = uncovered[self.rng.usize(..uncovered.len())];
        let kernel = self.kernel;
        let seed = kernel.pairs[pair as usize];
        let fits = kernel.matrix.compatible_with(seed);
        let fitting = |search: &Self, pairs: &[u32]| -> Vec<Weighted> {
            let all = pairs.iter().map(|&other| search.weighted(other));
            all.filter(|item| fits(item.pair)).collect()
        };
        let open = fitting(self, uncovered);
        self.grower.work += 50 + 3 * uncovered.len() as u64;

        let mut best: Option<(i64, usize, Vec<Weighted>)> = None;
        for (_, role) in self.cheapest_roles(pair) {
            let sole = self.coverage.sole(role);
            let mut pairs = fitting(self, sole);
            pairs.extend(&open);
            let held = self.weight_of(sole) as i64;
            let gain = self.grower.grow(seed, &mut pairs, self.cap, &mut self.rng) as i64 - held;
            if best.as_ref().is_none_or(|&(most, ..)| gain > most) {
                best = Some((gain, role, pairs));
            }
        }
        if let Some((_, role, pairs)) = best {
            let block = self.block_around(&pairs);
            self.place(role, block);
            self.roles[role].tabu_until = self.step + 1 + self.rng.u64(0..=MAX_TABU_STEPS);
        }
        for &pair in self.coverage.uncovered() {
            self.weights[pair as usize] += 1;
        }
    }
}
