//! The kernel's next-hop objects, which `ip nexthop` lists and routes name by `nhid`.

use foldhash::HashMap;

use self::NextHopObject::{Group, One};
use super::route::{
    HAS_SELECTOR_OR_ENCAP, ListedPath, MAX_PATHS, RouteText, after, parse_id, weight,
};
use crate::error::{Result, fail};
use crate::rib::{Path, Special, check_room};

pub(super) enum NextHopObject {
    One(ListedPath),
    Group(Vec<GroupMember>),
}

pub(super) struct GroupMember {
    pub id: u32,
    pub weight: u32,
}

/// Whether the line is one of `ip nexthop`.
pub(super) fn starts(text: &str) -> bool {
    text.trim_start().starts_with("id ")
}

/// The words from `id` on.
pub(super) fn parse(text: &str) -> Result<(u32, NextHopObject)> {
    let words: Vec<&str> =
        text.split_whitespace().filter(|word| !["inet", "inet6"].contains(word)).collect();
    let member = |text: &str| {
        let mut parts = text.splitn(2, ',');
        let id = parse_id(parts.next().unwrap_or_default())?;
        Ok(GroupMember { id, weight: weight(parts.next())? })
    };
    let object = match after(&words, "group") {
        Some(members) => Group(members.split('/').map(member).collect::<Result<_>>()?),
        None if words.contains(&"encap") => One(ListedPath::Skipped(HAS_SELECTOR_OR_ENCAP)),
        None if words.contains(&"blackhole") => One(ListedPath::Special(Special::Blackhole)),
        None => One(ListedPath::new(after(&words, "via"), after(&words, "dev"), 1)?),
    };
    Ok((parse_id(after(&words, "id").unwrap_or_default())?, object))
}

#[derive(Default)]
pub(super) struct NextHopObjects(HashMap<u32, NextHopObject>);

impl NextHopObjects {
    pub fn insert(&mut self, id: u32, object: NextHopObject) -> Result<()> {
        check_room(self.0.len())?;
        if matches!(&object, Group(members) if members.len() > MAX_PATHS) {
            fail!("a group has at most {MAX_PATHS} members");
        }
        self.0.insert(id, object);
        Ok(())
    }

    fn path(&self, id: u32, weight: u32) -> Result<ListedPath> {
        match self.0.get(&id) {
            Some(One(ListedPath::Forward(path))) => {
                Ok(ListedPath::Forward(Path { weight, ..path.clone() }))
            }
            Some(One(other)) => Ok(other.clone()),
            Some(Group(_)) => fail!("next hop {id} is a group inside a group"),
            None => fail!(
                "`nhid` hides the paths of next hop {id}; add the output of `ip nexthop` to this file, or give it as an earlier one"
            ),
        }
    }

    /// The route with the paths of its object.
    pub fn resolve(&self, mut route: RouteText) -> Result<RouteText> {
        let Some(id) = route.object.take() else { return Ok(route) };
        let paths = match self.0.get(&id) {
            Some(Group(members)) => members
                .iter()
                .map(|member| self.path(member.id, member.weight))
                .collect::<Result<_>>()?,
            _ => vec![self.path(id, 1)?],
        };
        route.with_paths(paths)
    }
}
