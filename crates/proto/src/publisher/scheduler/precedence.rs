//! The order that `dependency` puts a session's subscriptions in (RFC 8639 2.3).

use std::collections::BTreeMap;

use crate::model::SubscriptionId;

/// A forest of groups. A group is one member, or all the members of a cycle, and goes by the
/// index of its first.
pub(crate) struct Precedence {
    pub roots: Vec<usize>,
    /// The groups that wait until a group has nothing to send.
    dependents: BTreeMap<usize, Vec<usize>>,
    cycles: BTreeMap<usize, Vec<usize>>,
}

impl Precedence {
    /// Each member comes with its subscription, and the one that it depends on. A parent that is
    /// not among them does not count.
    pub fn of(members: &[(SubscriptionId, Option<SubscriptionId>)]) -> Self {
        let mut forest =
            Self { roots: Vec::new(), dependents: BTreeMap::new(), cycles: BTreeMap::new() };
        if members.iter().all(|(_, parent)| parent.is_none()) {
            forest.roots.extend(0..members.len());
            return forest;
        }
        let index: BTreeMap<_, _> =
            members.iter().enumerate().map(|(at, (id, _))| (*id, at)).collect();
        let parent = |member: &usize| index.get(&members[*member].1?).copied();
        let mut group = Vec::from_iter(0..members.len());
        let mut reached_from = vec![None; members.len()];
        for start in 0..members.len() {
            let mut upward = std::iter::successors(Some(start), parent);
            let met = upward.find(|&member| {
                let earlier = reached_from[member];
                reached_from[member] = earlier.or(Some(start));
                earlier.is_some()
            });
            if let Some(first) = met.filter(|&member| reached_from[member] == Some(start)) {
                let others =
                    std::iter::successors(parent(&first), parent).take_while(|&m| m != first);
                let cycle: Vec<_> = [first].into_iter().chain(others).collect();
                for &member in cycle.iter() {
                    group[member] = first;
                }
                forest.cycles.insert(first, cycle);
            }
        }
        for member in (0..members.len()).filter(|&member| group[member] == member) {
            match parent(&member).map(|parent| group[parent]).filter(|&parent| parent != member) {
                Some(parent) => forest.dependents.entry(parent).or_default().push(member),
                None => forest.roots.push(member),
            }
        }
        forest.cycles.retain(|_, cycle| cycle.len() > 1);
        forest
    }

    /// The members of a cycle that may still have something to send.
    pub fn cycle(&mut self, group: usize) -> Option<&mut Vec<usize>> {
        self.cycles.get_mut(&group)
    }

    /// `group` has nothing more to send, so these may.
    pub fn release(&mut self, group: usize) -> Vec<usize> {
        self.dependents.remove(&group).unwrap_or_default()
    }
}
