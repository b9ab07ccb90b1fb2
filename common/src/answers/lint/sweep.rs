//! Answers many questions of the form "does this role contain one of those?" at once.
//!
//! One walk for each question would take time proportional to users times depth, and a table of all
//! answers would take memory quadratic in the roles. So each question is a *mark*, one bit set on
//! some roles, and one pass from juniors to seniors propagates 128 marks in a `u128`.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::policy::Policy;

const WIDTH: usize = u128::BITS as usize;

fn juniors_first(policy: &Policy) -> Vec<usize> {
    let roles = 0..policy.document().roles.len();
    let mut waiting: Vec<_> = roles
        .clone()
        .map(|role| policy.contains.from(role).len() + 1)
        .collect();
    // A topological sort. The walk reaches each role once as a starting point and once from each
    // junior, and emits it the last time.
    policy.contained_by.walk(roles, |role| {
        waiting.get_mut(role).is_some_and(|left| {
            *left -= 1;
            *left == 0
        })
    })
}

/// Each item of `marks` lists the roles that bear one mark. For each batch, `visit` is given the
/// number of its first mark, and for each role the bits of those that it bears or inherits.
pub(super) fn inherit(
    policy: &Policy,
    marks: &[Vec<usize>],
    mut visit: impl FnMut(usize, &[u128]),
) {
    let order = juniors_first(policy);
    for (batch, marks) in marks.chunks(WIDTH).enumerate() {
        let mut bits = vec![0; order.len()];
        let add =
            |bits: &mut [u128], role: usize, more: u128| bits.get_mut(role).map(|own| *own |= more);
        for (bit, roles) in marks.iter().enumerate() {
            for role in roles {
                add(&mut bits, *role, 1 << bit);
            }
        }
        for &role in &order {
            let juniors = policy.contains.from(role).iter();
            let inherited = juniors
                .filter_map(|junior| bits.get(*junior))
                .fold(0, |all, one| all | one);
            add(&mut bits, role, inherited);
        }
        visit(batch * WIDTH, &bits);
    }
}

/// For each pair of a role and the number of one of `lists`, the first other role of that list that
/// contains it. A list is read once for each batch, however many questions it is in.
pub(super) fn containers(
    policy: &Policy,
    lists: &[impl AsRef<[usize]>],
    questions: &[(usize, usize)],
) -> Vec<Option<usize>> {
    let (mut marks, mut mark_of) = (Vec::new(), FxHashMap::default());
    let mut wanted = BTreeMap::<(usize, usize), u128>::new();
    for &(role, list) in questions {
        let mark = *mark_of.entry(role).or_insert_with(|| {
            marks.push(vec![role]);
            marks.len() - 1
        });
        *wanted.entry((mark - mark % WIDTH, list)).or_default() |= 1 << (mark % WIDTH);
    }
    let mut found = FxHashMap::default();
    inherit(policy, &marks, |first, bits| {
        for (&(_, list), &wanted) in wanted.range((first, 0)..(first + WIDTH, 0)) {
            let mut open = wanted;
            for &other in lists.get(list).map_or(&[][..], AsRef::as_ref) {
                let mut met = bits.get(other).map_or(0, |own| own & open);
                while met != 0 {
                    let bit = met.trailing_zeros() as usize;
                    met ^= 1 << bit;
                    if mark_of.get(&other) != Some(&(first + bit)) {
                        open ^= 1 << bit;
                        found.insert((first + bit, list), other);
                    }
                }
            }
        }
    });
    let answer = |(role, list): &(usize, usize)| found.get(&(*mark_of.get(role)?, *list)).copied();
    questions.iter().map(answer).collect()
}
