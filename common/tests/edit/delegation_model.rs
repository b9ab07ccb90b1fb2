//! Checks rule 7 in docs/model.md against a simple model that shares no code with the product. On
//! seeded random policies, both must allow or refuse each change by a delegate, and reach the same
//! result.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use rbac_common::edit::Delegate;
use rbac_common::engine::{Engine, SessionId};

use super::*;

type Set = BTreeSet<usize>;

/// Roles below this are ordinary, and the rest up to `ROLES` administrative.
const ORDINARY: usize = 5;
const ROLES: usize = 8;
/// User 0 is the delegate, also spelled `U0`. The host does not know the last one.
const USERS: usize = 4;
/// The first covers the second.
const PERMISSIONS: [&str; 3] = ["x.*", "x.y", "z"];

#[derive(Clone, Default)]
struct Role {
    contains: Set,
    permissions: Set,
    can_assign: Set,
    can_grant: BTreeSet<(usize, usize)>,
}

#[derive(Clone, Default)]
struct Model {
    roles: Vec<Role>,
    users: Vec<Set>,
    /// The roles of the one group, and who is in it.
    group: Set,
    members: Set,
    /// A static set that allows one of its two roles.
    clash: Set,
    active: Set,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Assign(usize, usize),
    Deassign(usize, usize),
    AssignGroup(usize),
    Grant(usize, usize),
    Ungrant(usize, usize),
    Contain(usize, usize),
}

fn some(range: std::ops::Range<usize>, percent: u8, rng: &mut Rng) -> Set {
    range.filter(|_| rng.u8(..100) < percent).collect()
}

impl Model {
    fn random(rng: &mut Rng) -> Self {
        let mut role = |number| match number {
            ..ORDINARY => Role {
                contains: some(0..number, 20, rng),
                permissions: some(0..PERMISSIONS.len(), 30, rng),
                ..Role::default()
            },
            _ => Role {
                contains: some(ORDINARY..number, 30, rng),
                can_assign: some(0..ROLES, 50, rng),
                can_grant: (0..5)
                    .map(|_| (rng.usize(..ORDINARY), rng.usize(..PERMISSIONS.len())))
                    .collect(),
                ..Role::default()
            },
        };
        let mut model = Self {
            roles: (0..ROLES).map(&mut role).collect(),
            users: (0..USERS).map(|_| some(0..ROLES, 20, rng)).collect(),
            group: some(0..ROLES, 20, rng),
            members: some(0..USERS - 1, 60, rng),
            clash: rng.choose_multiple(0..ORDINARY, 2).into_iter().collect(),
            active: some(ORDINARY..ROLES, 60, rng),
        };
        model.users[0].extend(some(ORDINARY..ROLES, 70, rng));
        model.active = &model.active & &model.given(0);
        if model.is_valid() {
            model
        } else {
            Self::random(rng)
        }
    }

    fn with_juniors(&self, roles: &Set) -> Set {
        let juniors = roles
            .iter()
            .flat_map(|role| self.with_juniors(&self.roles[*role].contains));
        juniors.chain(roles.iter().copied()).collect()
    }

    /// The roles that `user` is assigned and their juniors, including suspended ones.
    fn given(&self, user: usize) -> Set {
        let by_group = self.group.iter().filter(|_| self.members.contains(&user));
        self.with_juniors(&self.users[user].iter().chain(by_group).copied().collect())
    }

    fn clashes(&self, roles: &Set) -> bool {
        self.with_juniors(roles).is_superset(&self.clash)
    }

    fn suspended(&self, user: usize) -> Set {
        let given = self.given(user);
        let is_touched =
            |role: &usize| !self.with_juniors(&[*role].into()).is_disjoint(&self.clash);
        given
            .iter()
            .copied()
            .filter(|role| self.clashes(&given) && is_touched(role))
            .collect()
    }

    fn is_valid(&self) -> bool {
        !(0..ROLES).any(|role| self.clashes(&[role].into()))
            && !self
                .users
                .iter()
                .chain([&self.group])
                .any(|roles| self.clashes(roles))
    }

    /// Makes the step, or gives the reason not to.
    fn play(&mut self, step: Step) -> Result<(), &'static str> {
        let effective: Vec<_> = self
            .with_juniors(&self.active)
            .iter()
            .map(|role| self.roles[*role].clone())
            .collect();
        let list: Set = effective
            .iter()
            .flat_map(|role| role.can_assign.clone())
            .collect();
        let grantable = |role, permission| {
            let lists = |wide| {
                effective
                    .iter()
                    .any(|admin| admin.can_grant.contains(&(role, wide)))
            };
            lists(permission) || permission == 1 && lists(0)
        };
        let mut next = self.clone();
        match step {
            Step::Contain(..) => return Err("root-only"),
            Step::AssignGroup(_) => return Err("delegation:group"),
            Step::Assign(_, role) | Step::Deassign(_, role) if !list.contains(&role) => {
                return Err("can_assign");
            }
            Step::Assign(user, _) if user == USERS - 1 => return Err("delegation:unknown-user"),
            Step::Assign(0, _) => return Err("delegation:self"),
            Step::Assign(_, role) if !self.with_juniors(&[role].into()).is_subset(&list) => {
                return Err("delegation:containment");
            }
            Step::Assign(user, role) => {
                if next.users[user].insert(role) {
                    let suspended = next.suspended(user);
                    if !next.is_valid() {
                        return Err("invalid");
                    } else if suspended.contains(&role) || suspended != self.suspended(user) {
                        return Err("separation:s");
                    }
                }
            }
            Step::Deassign(0, _) if self.clashes(&self.given(0)) => return Err("delegation:self"),
            Step::Deassign(user, role) => drop(next.users[user].remove(&role)),
            Step::Grant(role, what) | Step::Ungrant(role, what) if !grantable(role, what) => {
                return Err("can_grant");
            }
            Step::Grant(role, _) if self.given(0).contains(&role) => {
                return Err("delegation:own-role");
            }
            Step::Grant(role, what) => drop(next.roles[role].permissions.insert(what)),
            Step::Ungrant(role, what) => drop(next.roles[role].permissions.remove(&what)),
        }
        next.active = &next.active & &next.given(0);
        *self = next;
        Ok(())
    }

    /// The permissions that the delegate could use.
    fn own_permissions(&self) -> Set {
        let usable = &self.given(0) - &self.suspended(0);
        usable
            .iter()
            .flat_map(|role| self.roles[*role].permissions.clone())
            .collect()
    }

    fn text(&self) -> String {
        let names = |roles: &Set| {
            roles
                .iter()
                .map(|role| format!("r{role}"))
                .collect::<Vec<_>>()
        };
        let mut text = format!("group.g.roles = {:?}\n", names(&self.group));
        text += &format!(
            "separation.s = {{ kind = 'static', roles = {:?} }}\n",
            names(&self.clash)
        );
        for (number, roles) in self.users.iter().enumerate() {
            text += &format!("[user.u{number}]\nroles = {:?}\n", names(roles));
        }
        for (number, role) in self.roles.iter().enumerate() {
            let spelled = |permission: &usize| PERMISSIONS[*permission];
            text += &match number {
                ..ORDINARY => format!(
                    "[role.r{number}]\nactions = {:?}\n",
                    Vec::from_iter(role.permissions.iter().map(spelled))
                ),
                _ => format!(
                    "[admin_role.r{number}]\ncan_assign = {:?}\n",
                    names(&role.can_assign)
                ),
            };
            text += &format!("contains = {:?}\n", names(&role.contains));
            for target in Set::from_iter(role.can_grant.iter().map(|(target, _)| *target)) {
                let allowed = role.can_grant.iter().filter(|(to, _)| *to == target);
                text += &format!(
                    "can_grant.r{target} = {:?}\n",
                    Vec::from_iter(allowed.map(|(_, one)| spelled(one)))
                );
            }
        }
        text
    }

    fn identity(&self, user: usize) -> Option<Identity> {
        let name = format!("u{user}");
        let groups: &[_] = if self.members.contains(&user) {
            &["g"]
        } else {
            &[]
        };
        let uid = Uid(user as u32);
        (user < USERS - 1).then(|| Identity {
            uid,
            ..person(&name, &[&name], groups)
        })
    }
}

/// Tries the step on the product. Returns the new files, or the refusal.
fn attempt(
    model: &Model,
    files: &Sources,
    step: Step,
    rng: &mut Rng,
) -> Result<Option<Sources>, EditError> {
    let r = |role| format!("r{role}");
    let other_case = rng.bool();
    let u = |user| {
        if user == 0 && other_case {
            "U0".to_owned()
        } else {
            format!("u{user}")
        }
    };
    let (change, user) = match step {
        Step::Assign(user, role) => (assign(&u(user), &r(role), None, false), Some(user)),
        Step::Deassign(user, role) => (deassign(&u(user), &r(role)), Some(user)),
        Step::AssignGroup(role) => (
            change(&format!(
                r#"{{"change":"assign","holder":{{"group":"g"}},"role":"r{role}"}}"#
            )),
            None,
        ),
        Step::Grant(role, what) => (grant(&r(role), PERMISSIONS[what]), None),
        Step::Ungrant(role, what) => (ungrant(&r(role), PERMISSIONS[what]), None),
        Step::Contain(senior, junior) => (
            Change::AddInheritance {
                senior: r(senior),
                junior: r(junior),
            },
            None,
        ),
    };
    let (session, identity) = (SessionId(1), &model.identity(0).unwrap());
    let mut engine = Engine::new(compile(files), host());
    engine.set_identity(identity.clone());
    engine.open_session(session, identity.uid, "");
    for role in &model.active {
        engine.activate(session, &r(*role), now(), None).unwrap();
    }
    let subject = user.and_then(|user| model.identity(user));
    let delegate = Delegate {
        engine: &engine,
        session,
        identity,
        now: now(),
    };
    delegate.authorize(&change, subject.as_ref().map(|subject| subject.uid))?;
    Ok(apply(files, &change, subject.as_ref())?
        .edited
        .map(|(files, _)| files))
}

fn assignments_and_grants(policy: &Policy) -> BTreeSet<(String, String)> {
    let document = policy.document();
    let users = document.users.iter().map(|user| (&user.name, &user.roles));
    let roles = document
        .roles
        .iter()
        .map(|role| (&role.name, &role.actions));
    let lists = users.chain(roles);
    lists
        .flat_map(|(owner, items)| items.iter().map(|item| (owner.clone(), item.value.clone())))
        .collect()
}

#[test]
fn delegation_agrees_with_the_model() {
    let mut fates = BTreeMap::<_, usize>::new();
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let mut model = Model::random(rng);
        let mut files = sources(&[&model.text()]);
        for _ in 0..10 {
            let (user, role, what) = (
                rng.usize(..USERS),
                rng.usize(..ROLES),
                rng.usize(..PERMISSIONS.len()),
            );
            let step = match rng.usize(..14) {
                0..5 => Step::Assign(user, role),
                5..7 => Step::Deassign(user, role),
                7..10 => Step::Grant(role % ORDINARY, what),
                10..12 => Step::Ungrant(role % ORDINARY, what),
                12 => Step::AssignGroup(role),
                _ => Step::Contain(role, user),
            };
            let fate = match attempt(&model, &files, step, rng) {
                Ok(edited) => {
                    files = edited.unwrap_or(files);
                    "made".to_owned()
                }
                Err(EditError::Refused { rule, .. }) => rule.to_string(),
                Err(_) => "invalid".to_owned(),
            };
            let before = model.clone();
            let expected = model.play(step).err().unwrap_or("made");
            assert_eq!(
                fate,
                expected,
                "seed {seed}: {step:?} on\n{}",
                before.text()
            );
            let [ours, theirs] = [&files, &sources(&[&model.text()])].map(compile);
            assert_eq!(
                assignments_and_grants(&ours),
                assignments_and_grants(&theirs),
                "seed {seed}"
            );
            assert!(
                model.own_permissions().is_subset(&before.own_permissions()),
                "seed {seed}: the delegate gained"
            );
            *fates.entry(fate).or_default() += 1;
        }
    }
    assert!(
        fates.len() == 11 && fates.values().all(|count| *count >= 20),
        "{fates:?}"
    );
}
