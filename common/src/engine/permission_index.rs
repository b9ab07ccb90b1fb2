//! The permissions of one role and its juniors, indexed when the role is activated.
//!
//! A decision is then a few hash look-ups, whatever the size of the policy. Doing this for every
//! role at load would take quadratic memory on a deep hierarchy.

use std::ffi::OsStr;
use std::hash::Hasher;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet, FxHasher};

use crate::policy::{Name, Policy, Separation, SeparationKind};

pub(super) type RoleNames = FxHashSet<String>;

/// The roles that a role makes effective, and the dynamic sets that list any of them.
#[derive(Debug)]
pub(super) struct RoleClosure {
    /// The role itself, then its juniors, nearest first.
    pub roles: Vec<usize>,
    pub names: Arc<RoleNames>,
    pub sets: Arc<[Separation]>,
}

impl RoleClosure {
    pub fn new(policy: &Policy, role: usize) -> Self {
        let roles = policy.contains.closure([role]);
        let names = policy
            .roles_at(&roles)
            .map(|role| role.name.clone())
            .collect();
        let sets = policy
            .sets_listing(&roles)
            .filter(|set| set.kind != SeparationKind::Static);
        Self {
            sets: sets.cloned().collect(),
            names: Arc::new(names),
            roles,
        }
    }
}

/// Where a permission is written: a role's number, and a position in one of its lists.
#[derive(Clone, Copy, Debug)]
pub(super) struct RulePosition {
    pub role: usize,
    pub item: usize,
}

pub(super) type NameIndex = FxHashMap<Box<str>, RulePosition>;

/// The rules for one path.
#[derive(Debug, Default)]
pub(super) struct Program {
    /// The rules without wildcards, by the hash of their arguments.
    exact: FxHashMap<u64, Vec<RulePosition>>,
    patterned: Vec<RulePosition>,
}

fn digest<A: AsRef<OsStr>>(arguments: &[A]) -> u64 {
    let mut hasher = FxHasher::default();
    arguments
        .iter()
        .for_each(|argument| hasher.write(argument.as_ref().as_bytes()));
    hasher.finish()
}

impl Program {
    /// The rules that might match `arguments`.
    pub fn candidates<A: AsRef<OsStr>>(
        &self,
        arguments: &[A],
    ) -> impl Iterator<Item = RulePosition> {
        self.exact
            .get(&digest(arguments))
            .into_iter()
            .flatten()
            .chain(&self.patterned)
            .copied()
    }
}

/// The permissions of a role and its juniors, by name. If two of the roles list the same
/// permission, the one nearer to the active role is recorded.
#[derive(Debug)]
pub(super) struct PermissionIndex {
    pub closure: RoleClosure,
    pub groups: NameIndex,
    pub services: NameIndex,
    pub actions: NameIndex,
    /// Actions with a wildcard, keyed by what precedes the `*`: `ledger.` for `ledger.*`, and the
    /// empty string for `*`.
    subtrees: NameIndex,
    pub programs: FxHashMap<Box<str>, Program>,
    pub paths_by_file_name: FxHashMap<Box<str>, Vec<Box<str>>>,
}

impl PermissionIndex {
    pub fn new(policy: &Policy, role: usize) -> Self {
        let closure = RoleClosure::new(policy, role);
        let [mut groups, mut services, mut actions, mut subtrees] = <[NameIndex; 4]>::default();
        let mut programs = FxHashMap::<Box<str>, Program>::default();
        for (&number, role) in closure.roles.iter().zip(policy.roles_at(&closure.roles)) {
            let written = |item| RulePosition { role: number, item };
            let add = |index: &mut NameIndex, names: &[Name], key: fn(&str) -> Option<&str>| {
                for (item, name) in names.iter().enumerate() {
                    if let Some(key) = key(&name.value) {
                        index.entry(key.into()).or_insert(written(item));
                    }
                }
            };
            add(&mut groups, &role.groups, |name| Some(name));
            add(&mut services, &role.services, |name| Some(name));
            add(&mut actions, &role.actions, |name| Some(name));
            add(&mut subtrees, &role.actions, |name| name.strip_suffix('*'));
            for (item, command) in role.commands.iter().enumerate() {
                let program = programs
                    .entry(command.value.path.as_str().into())
                    .or_default();
                let exact: Option<Vec<_>> = command
                    .value
                    .patterns()
                    .iter()
                    .map(|pattern| command.value.only_match(pattern))
                    .collect();
                match exact {
                    Some(arguments) => program.exact.entry(digest(&arguments)).or_default(),
                    None => &mut program.patterned,
                }
                .push(written(item));
            }
        }
        let mut paths_by_file_name = FxHashMap::<Box<str>, Vec<_>>::default();
        for path in programs.keys() {
            if let Some((_, file_name)) = path.rsplit_once('/') {
                paths_by_file_name
                    .entry(file_name.into())
                    .or_default()
                    .push(path.clone());
            }
        }
        Self {
            closure,
            groups,
            services,
            actions,
            subtrees,
            programs,
            paths_by_file_name,
        }
    }

    /// The action itself, or else the narrowest subtree that covers it.
    pub fn action(&self, name: &str) -> Option<RulePosition> {
        if let Some(written) = self.actions.get(name) {
            return Some(*written);
        }
        if self.subtrees.is_empty() {
            return None;
        }
        let after_dots = name
            .bytes()
            .enumerate()
            .rev()
            .filter(|(_, byte)| *byte == b'.')
            .map(|(at, _)| at + 1);
        // Skip prefixes longer than any name in a policy. Hashing them all would take time
        // quadratic in the length of `name`, which the caller chooses.
        let possible = |length: &usize| *length < name.len().min(crate::spelling::MAX_NAME_BYTES);
        after_dots
            .chain([0])
            .filter(possible)
            .find_map(|length| self.subtrees.get(name.get(..length)?))
            .copied()
    }
}
