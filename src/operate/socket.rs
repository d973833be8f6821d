//! The control socket's file: where it is, who may use it, and when it may be replaced.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, Mode};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::geteuid;

use crate::error::{Place, Result, fail};

/// One for each user and network namespace, so that `ctl` finds the forwarder beside it.
pub(crate) fn default_socket() -> PathBuf {
    let namespace = fs::metadata("/proc/self/ns/net").map_or(0, |namespace| namespace.ino());
    let folders =
        ["/run".into()].into_iter().chain(std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from));
    let mut usable =
        folders.filter(|folder: &PathBuf| rustix::fs::access(folder, Access::WRITE_OK).is_ok());
    usable
        .next()
        .unwrap_or_else(std::env::temp_dir)
        .join(format!("fibline-{}-{namespace}.sock", geteuid().as_raw()))
}

/// Whether the other end is our own user, or root. Root may talk to anyone.
pub(super) fn is_trusted(stream: &UnixStream) -> bool {
    net::sockopt::socket_peercred(stream)
        .is_ok_and(|peer| peer.uid == geteuid() || peer.uid.is_root())
}

/// Removes its file when dropped.
pub(crate) struct ControlSocket {
    pub(super) listener: UnixListener,
    path: PathBuf,
    inode: u64,
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    let socket =
        net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    // The file takes the socket's mode, so there is no moment at which others could connect.
    rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    net::listen(&socket, 64)?;
    Ok(socket.into())
}

impl ControlSocket {
    pub fn bind(path: &Path) -> Result<Self> {
        let name = path.display();
        if let Ok(existing) = fs::symlink_metadata(path) {
            match UnixStream::connect(path) {
                _ if !existing.file_type().is_socket() => {
                    fail!("{name}: this exists and is not a socket")
                }
                Ok(_) => fail!(
                    "{name}: a running process is using this socket; choose another with --socket"
                ),
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).at(&name)?
                }
                Err(error) => fail!("{name}: {error}"),
            }
        }
        Ok(Self {
            listener: listen(path).at(&name)?,
            inode: fs::metadata(path).at(&name)?.ino(),
            path: path.into(),
        })
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if fs::metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            let _left_for_the_next_start = fs::remove_file(&self.path);
        }
    }
}
