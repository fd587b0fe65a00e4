//! Who has supplied which top-level nodes of the device's state, and which of those from the last
//! run have yet to come back. No I/O.

use std::collections::BTreeSet;
use std::fmt::Write;

use homeward_proto::operational::device::Owner;
use homeward_yang::Schema;
use homeward_yang::data::resource::child_of;

const HEADER: &str = "homeward state owners 1\n";
/// Beyond this many claims, it is only remembered that a node was supplied, and not by whom.
const MAX_CLAIMS: usize = 4096;

/// A top-level node's rank in the schema, and who has supplied it.
type Claim = (usize, Claimant);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Claimant {
    Named(String),
    /// Connections have no names that last, so they are counted: this many were open at once.
    Connections(usize),
    Unknown,
}

/// The claims of this run, and those of earlier runs that are still awaited.
#[derive(Debug, Default)]
pub(super) struct Owners {
    /// The claims of this run. None is withdrawn, since a device that shuts down stops its daemons
    /// first, and since the list is stored each time that it changes.
    claims: BTreeSet<Claim>,
    /// The claims of earlier runs that have not been made again.
    awaited: BTreeSet<Claim>,
    /// Each node's rank with each open connection that has supplied it.
    connections: BTreeSet<(usize, u64)>,
    /// The list has changed since it was last stored.
    pub is_unsaved: bool,
}

impl Owners {
    /// For when there is no telling who supplied what: any of the device's nodes may be missing.
    pub fn unknown(schema: &Schema) -> Self {
        let tops = schema.root.children.iter().enumerate().skip(schema.own_tops);
        let ranks = tops.filter(|(_, top)| top.is_data()).map(|(rank, _)| rank);
        Self { awaited: ranks.map(|rank| (rank, Claimant::Unknown)).collect(), ..Self::default() }
    }

    /// Awaits all that `to_text` has listed and the schema still has. `None` if it is damaged.
    pub fn parse(text: &str, schema: &Schema) -> Option<Self> {
        let (listed, checksum) = text.rsplit_once("crc32 ")?;
        if checksum != format!("{:08x}\n", crc32fast::hash(listed.as_bytes())) {
            return None;
        }
        let mut awaited = BTreeSet::new();
        for line in listed.strip_prefix(HEADER)?.lines() {
            let (top, claimant) = line.split_once(' ')?;
            let claimant = match claimant.split_once(' ') {
                Some(("owner", name)) => Claimant::Named(name.into()),
                Some(("connections", count)) => Claimant::Connections(count.parse().ok()?),
                _ => Claimant::Unknown,
            };
            let top = child_of(&schema.root, top, schema).ok();
            if let Some((rank, _)) = top.and_then(|top| schema.root.find(&top.name)) {
                awaited.insert((rank, claimant));
            }
        }
        Some(Self { awaited, ..Self::default() })
    }

    /// The stored form: every claim that the next run must wait for.
    pub fn to_text(&self, schema: &Schema) -> String {
        let mut text = String::from(HEADER);
        for claim in self.claims.union(&self.awaited) {
            let _ = writeln!(text, "{}", describe(claim, schema));
        }
        let checksum = crc32fast::hash(text.as_bytes());
        text + &format!("crc32 {checksum:08x}\n")
    }

    /// The owner has said something about the node of this rank, if only that it is empty.
    pub fn claim(&mut self, owner: &Owner, rank: usize) {
        let claimant = match owner {
            Owner::Named(name) => Claimant::Named(name.clone()),
            Owner::Connection(number) => {
                self.connections.insert((rank, *number));
                Claimant::Connections(self.connections.range((rank, 0)..(rank + 1, 0)).count())
            }
        };
        self.is_unsaved |= self.awaited.remove(&(rank, Claimant::Unknown));
        let mut claim = (rank, claimant);
        let was_awaited = self.awaited.remove(&claim);
        let is_full = self.claims.len() + self.awaited.len() >= MAX_CLAIMS;
        if is_full && !was_awaited && !self.claims.contains(&claim) {
            claim = (rank, Claimant::Unknown);
        }
        self.is_unsaved |= self.claims.insert(claim) && !was_awaited;
    }

    /// The owner has deleted all of its state, which says that it has none of what it had.
    pub fn claim_all(&mut self, owner: &Owner) {
        let Owner::Named(name) = owner else { return };
        let claimant = Claimant::Named(name.clone());
        let own = self.awaited.iter().filter(|(_, each)| *each == claimant);
        for rank in Vec::from_iter(own.map(|(rank, _)| *rank)) {
            self.claim(owner, rank);
        }
    }

    pub fn disconnect(&mut self, owner: &Owner) {
        self.connections.retain(|(_, number)| *owner != Owner::Connection(*number));
    }

    /// The ranks of the nodes that some owner has yet to supply again.
    pub fn awaited_tops(&self) -> Vec<usize> {
        let mut ranks = Vec::from_iter(self.awaited.iter().map(|(rank, _)| *rank));
        ranks.dedup();
        ranks
    }

    /// Forgets the owners that have not come back, and returns them in words.
    pub fn give_up(&mut self, schema: &Schema) -> Vec<String> {
        self.is_unsaved |= !self.awaited.is_empty();
        std::mem::take(&mut self.awaited).iter().map(|claim| describe(claim, schema)).collect()
    }
}

fn describe((rank, claimant): &Claim, schema: &Schema) -> String {
    let name = &schema.root.children[*rank].name;
    let module = schema.module_name(&name.namespace).unwrap_or_default();
    let claimant = match claimant {
        Claimant::Named(name) => format!("owner {name}"),
        Claimant::Connections(count) => format!("connections {count}"),
        Claimant::Unknown => "anyone".into(),
    };
    format!("{module}:{} {claimant}", &*name.local)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn restarted(owners: &Owners, schema: &Schema) -> Owners {
        Owners::parse(&owners.to_text(schema), schema).unwrap()
    }

    #[test]
    fn a_node_is_awaited_until_the_last_of_its_owners_is_back() {
        let schema = Schema::builtin();
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut claims = Vec::new();
            for number in 0..random.u64(1..8) {
                let named = Owner::Named(format!("daemon-{number}"));
                let owner = if random.bool() { named } else { Owner::Connection(number) };
                claims.push((owner, random.usize(..3)));
            }
            let mut owners = Owners::default();
            for (owner, rank) in &claims {
                owners.claim(owner, *rank);
            }
            for (owner, _) in claims.iter().filter(|_| random.bool()) {
                owners.disconnect(owner);
            }
            // A second restart comes before anybody is back.
            let mut owners = restarted(&restarted(&owners, &schema), &schema);
            random.shuffle(&mut claims);
            while let Some((owner, rank)) = claims.pop() {
                owners.claim(&owner, rank);
                owners.claim(&owner, rank);
                let missing = BTreeSet::from_iter(claims.iter().map(|(_, rank)| *rank));
                assert_eq!(owners.awaited_tops(), Vec::from_iter(missing), "seed {seed}");
            }
            assert!(!owners.is_unsaved, "seed {seed}: the same owners need no write");
        }
    }

    #[test]
    fn any_damage_to_the_list_is_noticed() {
        let schema = Schema::builtin();
        let mut owners = Owners::default();
        owners.claim(&Owner::Named("alarms".into()), 0);
        let text = owners.to_text(&schema);
        for at in 0..text.len() {
            let altered = format!("{}#{}", &text[..at], &text[at + 1..]);
            assert!(Owners::parse(&altered, &schema).is_none(), "{altered}");
            assert!(Owners::parse(&text[..at], &schema).is_none(), "{}", &text[..at]);
        }
    }

    #[test]
    fn endless_new_owners_stop_the_list_from_growing() {
        let mut owners = Owners::default();
        for number in 0..2 * MAX_CLAIMS {
            owners.is_unsaved = false;
            owners.claim(&Owner::Named(number.to_string()), 0);
        }
        assert_eq!((owners.claims.len(), owners.is_unsaved), (MAX_CLAIMS + 1, false));
    }
}
