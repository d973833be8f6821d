//! Talking to a running forwarder.

use std::io::ErrorKind::{ConnectionRefused, NotFound, WouldBlock};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::protocol::{Reply, Request, Selection, VERSION};
use super::socket::{default_socket, unit_socket};
use crate::error::{Error, Place, Result, fail};
use crate::port::unix::{has_hung_up, is_trusted};

/// A forwarder that says nothing for this long, beyond the time of a trace, is taken to be stopped.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct Client {
    pub path: PathBuf,
    name: String,
    /// For each line of an answer.
    pub timeout: Duration,
    stream: BufReader<UnixStream>,
}

impl Client {
    /// Without a path, it finds the router of this user or of the systemd unit.
    pub fn find(given: Option<&Path>) -> Result<Self> {
        Self::connect(given).or_else(|error| match given.is_none().then(unit_socket).flatten() {
            Some(unit) => Self::connect(Some(&unit)),
            None => Err(error),
        })
    }

    pub fn connect(given: Option<&Path>) -> Result<Self> {
        let path = given.map_or_else(default_socket, Path::to_owned);
        let name = path.display().to_string();
        let stream = match UnixStream::connect(&path) {
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => fail!(
                "{name}: no forwarder is listening; run this as the user and in the network namespace of `fibline run`, or give --socket"
            ),
            Err(error) => fail!("{name}: {error}"),
            Ok(stream) => stream,
        };
        // The default may be in a folder where anyone can make a socket.
        if given.is_none() && !is_trusted(&stream) {
            fail!("{name}: this socket is another user's");
        }
        Ok(Self { path, name, timeout: REPLY_TIMEOUT, stream: BufReader::new(stream) })
    }

    /// Whether the forwarder has ended. It does not wait.
    pub fn has_hung_up(&self) -> bool {
        has_hung_up(self.stream.get_ref())
    }

    pub fn ask<R: DeserializeOwned>(&mut self, request: &Request) -> Result<R> {
        self.ask_for_items(request, |_: Value| Ok(()))
    }

    pub fn ask_for_items<T: DeserializeOwned, R: DeserializeOwned>(
        &mut self,
        request: &Request,
        mut take: impl FnMut(T) -> Result<()>,
    ) -> Result<R> {
        let mut line = serde_json::to_value(request).map_err(Error::of)?;
        line["version"] = VERSION.into();
        let mut timeout = self.timeout;
        if let Request::Trace(Selection { seconds: Some(seconds), .. }) = request {
            timeout += Duration::from_secs(*seconds as u64);
        }
        let stream = self.stream.get_mut();
        stream.set_read_timeout(Some(timeout)).at(&self.name)?;
        stream.write_all(format!("{line}\n").as_bytes()).at(&self.name)?;
        for line in (&mut self.stream).lines() {
            if line.as_ref().is_err_and(|error| error.kind() == WouldBlock) {
                fail!("{}: the forwarder does not answer; it may be stopped", self.name);
            }
            match serde_json::from_str::<Reply<T>>(&line.at(&self.name)?).at(&self.name)? {
                Reply { item: Some(item), .. } => take(item)?,
                Reply { error: Some(error), .. } => return Err(Error::new(error)),
                Reply { result, .. } => {
                    return serde_json::from_value(result.unwrap_or_default()).at(&self.name);
                }
            }
        }
        fail!("{}: the forwarder hung up", self.name)
    }
}
