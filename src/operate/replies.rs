//! The lines that a client of the control socket gets.

use std::io::{BufWriter, Write};
use std::os::unix::net::UnixStream;

use serde::Serialize;

use super::protocol::{Reply, VERSION};
use crate::error::{Error, Result};
use crate::port::unix::has_hung_up;

pub(super) struct Replies<'a>(pub BufWriter<&'a UnixStream>);

impl Replies<'_> {
    pub fn has_hung_up(&self) -> bool {
        has_hung_up(self.0.get_ref())
    }

    pub fn send<T: Serialize>(&mut self, reply: &Reply<T>) -> Result<()> {
        serde_json::to_writer(&mut self.0, reply).map_err(Error::of)?;
        self.0.write_all(b"\n").map_err(Error::of)
    }

    pub fn item(&mut self, item: impl Serialize) -> Result<()> {
        let item = Some(item);
        self.send(&Reply { version: VERSION, item, ok: None, result: None, error: None })
    }

    pub fn flush(&mut self) -> Result<()> {
        self.0.flush().map_err(Error::of)
    }
}
