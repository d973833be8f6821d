//! The ports by which a replay's packets came: a pcapng's interfaces, or else the files themselves.

use std::sync::{Arc, Mutex, PoisonError};

use crate::port::frame::PortId;

/// The names of ports by id, shared with the thread that writes `--drops`.
pub(crate) type PortNames = Arc<Mutex<Vec<String>>>;

/// Any further ports share one name, so that no capture can fill the memory with names.
const MAX_NAMED_PORTS: usize = 1024;
const MAX_NAME_CHARS: usize = 256;

/// Numbers the ports of one file. Without `names`, every port is 0.
pub(super) struct ArrivalPorts {
    pub names: Option<PortNames>,
    pub file: String,
}

impl ArrivalPorts {
    /// The id of the file's interface with this index, which may have no name.
    pub fn id(&self, index: usize, name: Option<&[u8]>) -> PortId {
        let Some(names) = &self.names else { return 0 };
        let name = name.map(String::from_utf8_lossy);
        let name = match name.as_deref().map(|name| name.trim_end_matches('\0')) {
            None | Some("") if index == 0 => self.file.clone(),
            None | Some("") => format!("{} #{index}", self.file),
            Some(name) => name.chars().take(MAX_NAME_CHARS).collect(),
        };
        let mut names = names.lock().unwrap_or_else(PoisonError::into_inner);
        let listed = names.iter().position(|listed| *listed == name);
        if listed.is_none() && names.len() <= MAX_NAMED_PORTS {
            let is_last = names.len() == MAX_NAMED_PORTS;
            names.push(if is_last { "other".into() } else { name });
        }
        listed.unwrap_or(names.len() - 1) as PortId
    }
}
