//! The role hierarchy as a graph of role numbers. No walk recurses or visits a node twice, so its
//! cost is linear however deep the hierarchy is and however many juniors are shared.

use rustc_hash::FxHashSet;

/// A directed graph over the nodes `0..n`, in compressed sparse row form: the edges of node `i` are
/// `targets[starts[i]..starts[i + 1]]`.
#[derive(Debug, Default)]
pub(crate) struct Graph {
    starts: Vec<usize>,
    targets: Vec<usize>,
}

impl Graph {
    pub fn new(nodes: usize, mut edges: Vec<(usize, usize)>) -> Self {
        edges.sort_by_key(|(from, _)| *from);
        let starts = (0..=nodes)
            .map(|node| edges.partition_point(|(from, _)| *from < node))
            .collect();
        Self {
            starts,
            targets: edges.iter().map(|(_, to)| *to).collect(),
        }
    }

    /// The nodes that `node` has an edge to.
    pub fn from(&self, node: usize) -> &[usize] {
        match self.starts.get(node..node + 2) {
            Some(&[start, end]) => self.targets.get(start..end).unwrap_or_default(),
            _ => &[],
        }
    }

    /// `roots` and everything they lead to, nearest first.
    pub fn closure(&self, roots: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let mut seen = FxHashSet::default();
        self.walk(roots, |node| seen.insert(node))
    }

    /// Like `closure`, but the caller tracks visited nodes: `first_visit` marks a node, and returns
    /// whether it was new.
    pub fn walk(
        &self,
        roots: impl IntoIterator<Item = usize>,
        mut first_visit: impl FnMut(usize) -> bool,
    ) -> Vec<usize> {
        let mut found: Vec<_> = roots
            .into_iter()
            .filter(|root| first_visit(*root))
            .collect();
        let mut done = 0;
        while let Some(&node) = found.get(done) {
            found.extend(self.from(node).iter().filter(|next| first_visit(**next)));
            done += 1;
        }
        found
    }

    /// Calls `report` with the nodes of a cycle, in order, for each edge that closes one.
    pub fn cycles(&self, mut report: impl FnMut(&[usize])) {
        #[derive(Clone, Copy)]
        enum Mark {
            New,
            OnPath(usize),
            Done,
        }
        let mut marks = vec![Mark::New; self.starts.len().saturating_sub(1)];
        let roots: Vec<_> = (0..marks.len()).collect();
        let (mut path, mut untried) = (Vec::new(), vec![roots.iter()]);
        while let Some(edges) = untried.last_mut() {
            let Some(&next) = edges.next() else {
                untried.pop();
                if let Some(mark) = path.pop().and_then(|node: usize| marks.get_mut(node)) {
                    *mark = Mark::Done;
                }
                continue;
            };
            match marks.get_mut(next) {
                Some(mark @ Mark::New) => {
                    *mark = Mark::OnPath(path.len());
                    path.push(next);
                    untried.push(self.from(next).iter());
                }
                Some(Mark::OnPath(depth)) => report(path.get(*depth..).unwrap_or_default()),
                _ => {}
            }
        }
    }
}
