//! Numbers for the next hops, by which workers count what goes to each.

use std::cell::RefCell;

use foldhash::HashMap;

use crate::addr::Address;

/// Later next hops share the number 0.
const MAX_NUMBERED: usize = 1 << 16;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct NextHopCount {
    pub packets: u64,
    pub bytes: u64,
}

/// By the name of a port, and the neighbour on it if the path has one. A number is never reused.
#[derive(Default)]
pub(crate) struct NextHopIds(RefCell<HashMap<(String, Option<Address>), u32>>);

impl NextHopIds {
    pub(super) fn id_of(&self, port: &str, neighbour: Option<Address>) -> u32 {
        let mut ids = self.0.borrow_mut();
        let (key, next) = ((port.to_owned(), neighbour), ids.len() + 1);
        match next < MAX_NUMBERED {
            true => *ids.entry(key).or_insert(next as u32),
            false => ids.get(&key).copied().unwrap_or(0),
        }
    }

    /// Each number with its port and its neighbour.
    pub fn list(&self) -> Vec<(u32, String, Option<Address>)> {
        self.0
            .borrow()
            .iter()
            .map(|((port, neighbour), &id)| (id, port.clone(), *neighbour))
            .collect()
    }
}
