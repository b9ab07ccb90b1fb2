//! Many questions about inheritance at once.
//!
//! A walk for each question would cost users times depth, and a table of all answers roles
//! squared. So roles are given marks, and 128 marks at a time flow up the hierarchy in one pass.

use rustc_hash::FxHashMap;

use crate::policy::Policy;

const WIDTH: usize = u128::BITS as usize;

fn juniors_first(policy: &Policy) -> Vec<usize> {
    let roles = 0..policy.document().roles.len();
    let mut waiting: Vec<_> = roles
        .clone()
        .map(|role| policy.contains.from(role).len() + 1)
        .collect();
    // Each role is met once as a root and once for each junior, and is ready at the last meeting.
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

/// For each pair of a role and a list, another role of the list that contains it.
pub(super) fn containers(policy: &Policy, questions: &[(usize, &[usize])]) -> Vec<Option<usize>> {
    let mut about = FxHashMap::<usize, Vec<_>>::default();
    for (number, (role, list)) in questions.iter().enumerate() {
        about.entry(*role).or_default().push((number, *list));
    }
    let about: Vec<_> = about.into_iter().collect();
    let marks: Vec<_> = about.iter().map(|(role, _)| vec![*role]).collect();
    let mut answers = vec![None; questions.len()];
    inherit(policy, &marks, |first, bits| {
        for (bit, (role, questions)) in about.iter().skip(first).take(WIDTH).enumerate() {
            let contains = |other: &usize| {
                other != role && bits.get(*other).is_some_and(|own| own >> bit & 1 == 1)
            };
            for (number, list) in questions {
                if let Some(answer) = answers.get_mut(*number) {
                    *answer = list.iter().copied().find(contains);
                }
            }
        }
    });
    answers
}
