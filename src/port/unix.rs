//! Unix sockets by name: who may use one, and when its file may be replaced.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::Mode;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use rustix::process::geteuid;

use crate::error::{Place, Result, fail};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// `@name` is an abstract socket, which belongs to the network namespace and has no file.
pub(crate) fn is_abstract(path: &Path) -> bool {
    path.as_os_str().as_bytes().starts_with(b"@")
}

pub(super) fn address(path: &Path) -> io::Result<SocketAddrUnix> {
    Ok(match path.as_os_str().as_bytes() {
        [b'@', name @ ..] => SocketAddrUnix::new_abstract_name(name)?,
        _ => SocketAddrUnix::new(path)?,
    })
}

/// Whether the other end is our own user, or root.
pub(crate) fn is_trusted(socket: impl AsFd) -> bool {
    net::sockopt::socket_peercred(socket)
        .is_ok_and(|peer| peer.uid == geteuid() || peer.uid.is_root())
}

/// Whether the other end has closed a stream, and not just finished writing. It does not wait.
pub(crate) fn has_hung_up(socket: impl AsFd) -> bool {
    let sockets = &mut [PollFd::new(&socket, PollFlags::empty())];
    poll(sockets, Some(&Timespec::default())).is_ok_and(|hung_up| hung_up > 0)
}

/// Fails with `WouldBlock` if the server's backlog stays full.
pub(super) fn connect(path: &Path, kind: SocketType) -> io::Result<OwnedFd> {
    let socket = net::socket_with(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC, None)?;
    net::sockopt::set_socket_timeout(&socket, net::sockopt::Timeout::Send, Some(CONNECT_TIMEOUT))?;
    net::connect(&socket, &address(path)?)?;
    Ok(socket)
}

/// Its file is its owner's alone, and is removed when this is dropped.
pub(crate) struct Listener {
    pub socket: OwnedFd,
    /// The path and the inode.
    file: Option<(PathBuf, u64)>,
}

impl Listener {
    /// Fails if `path` is another kind of file, or its folder is missing.
    pub fn check_place(path: &Path) -> Result<()> {
        let name = path.display();
        match fs::symlink_metadata(path) {
            _ if is_abstract(path) => Ok(()),
            Ok(existing) if existing.file_type().is_socket() => Ok(()),
            Ok(_) => fail!("{name}: this exists and is not a socket"),
            Err(_) => {
                fs::metadata(Path::new(".").join(path).with_file_name(".")).map(drop).at(name)
            }
        }
    }

    /// Removes a socket file that nobody listens on, and fails if `path` is taken otherwise.
    pub fn clear_place(path: &Path) -> Result<()> {
        let name = path.display();
        Self::check_place(path)?;
        if !is_abstract(path) && path.exists() {
            // A listener refuses a datagram socket for its type, and so never hears of this test.
            match connect(path, SocketType::DGRAM) {
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).at(&name)?
                }
                Err(error) if error.raw_os_error() != Some(libc::EPROTOTYPE) => {
                    Err(error).at(&name)?
                }
                _ => fail!("{name}: a running process is using this socket; choose another"),
            }
        }
        Ok(())
    }

    pub fn bind(path: &Path, kind: SocketType) -> Result<Self> {
        let name = path.display();
        let has_file = !is_abstract(path);
        Self::clear_place(path)?;
        let listen = || -> io::Result<Self> {
            let socket = net::socket_with(AddressFamily::UNIX, kind, SocketFlags::CLOEXEC, None)?;
            // The file takes the socket's mode, so there is no moment at which others could connect.
            rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
            net::bind(&socket, &address(path)?)?;
            net::listen(&socket, 64)?;
            let inode = has_file.then(|| fs::metadata(path)).transpose()?.map(|file| file.ino());
            Ok(Self { socket, file: inode.map(|inode| (path.into(), inode)) })
        };
        listen().at(name)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some((path, inode)) = &self.file
            && fs::metadata(path).is_ok_and(|file| file.ino() == *inode)
        {
            // A file that stays is replaced at the next start.
            fs::remove_file(path).ok();
        }
    }
}
