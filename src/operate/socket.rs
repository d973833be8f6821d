//! Where the control socket is.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::net::SocketType;
use rustix::process::geteuid;

use crate::error::Result;
use crate::port::unix::{Listener, is_abstract};

/// One for each user and network namespace, so that `ctl` finds the forwarder beside it.
pub(crate) fn default_socket() -> PathBuf {
    let namespace = fs::metadata("/proc/self/ns/net").map_or(0, |namespace| namespace.ino());
    let mut folders =
        ["/run".into()].into_iter().chain(std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from));
    let is_writable = |folder: &PathBuf| rustix::fs::access(folder, Access::WRITE_OK).is_ok();
    let folder = folders.find(is_writable).unwrap_or_else(std::env::temp_dir);
    folder.join(format!("fibline-{}-{namespace}.sock", geteuid().as_raw()))
}

/// Where the packaged systemd unit has its socket.
const UNIT_SOCKET: &str = "/run/fibline/control.sock";

/// The unit's socket, if its router is in our network namespace.
pub(super) fn unit_socket() -> Option<PathBuf> {
    let router =
        rustix::net::sockopt::socket_peercred(UnixStream::connect(UNIT_SOCKET).ok()?).ok()?;
    let namespace =
        |process: &str| Some(fs::metadata(format!("/proc/{process}/ns/net")).ok()?.ino());
    (namespace(&router.pid.as_raw_nonzero().to_string())? == namespace("self")?)
        .then(|| UNIT_SOCKET.into())
}

/// It is always a file, even if its name starts with `@`.
pub(crate) fn listen_for_control(path: &Path) -> Result<Listener> {
    let folder = Path::new(if is_abstract(path) { "." } else { "" });
    Listener::bind(&folder.join(path), SocketType::STREAM)
}
