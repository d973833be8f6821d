//! The ioctls on network devices, behind a safe interface.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;

use rustix::net::{AddressFamily, SocketType};

/// The kernel's `ifreq`: a name, then a union of which only the first word is used here.
#[repr(C, align(8))]
struct IfRequest {
    name: [u8; libc::IFNAMSIZ],
    value: [u8; size_of::<libc::ifreq>() - libc::IFNAMSIZ],
}

impl IfRequest {
    fn new(name: &str) -> io::Result<Self> {
        let mut request = Self { name: Default::default(), value: Default::default() };
        let place = request.name[..libc::IFNAMSIZ - 1].get_mut(..name.len());
        place.ok_or(io::ErrorKind::InvalidInput)?.copy_from_slice(name.as_bytes());
        Ok(request)
    }

    fn flags(&self) -> libc::c_int {
        u16::from_ne_bytes([self.value[0], self.value[1]]).into()
    }

    fn set_flags(&mut self, flags: libc::c_int) {
        self.value[..2].copy_from_slice(&(flags as u16).to_ne_bytes());
    }

    /// `command` must be one whose `ifreq` holds no pointer.
    fn issue(&mut self, target: impl AsFd, command: libc::c_ulong) -> io::Result<()> {
        let target = target.as_fd().as_raw_fd();
        // SAFETY: the kernel reads and writes at most one `ifreq`, which has the size of `self`.
        match unsafe { libc::ioctl(target, command as _, std::ptr::from_mut(self)) } {
            0.. => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    /// Any socket serves for a request about the devices of its network namespace.
    fn ask(&mut self, command: libc::c_ulong) -> io::Result<()> {
        self.issue(rustix::net::socket(AddressFamily::UNIX, SocketType::DGRAM, None)?, command)
    }
}

/// One of the kernel's `ARPHRD_` numbers, and the start of the link address.
pub(super) fn hardware(name: &str) -> io::Result<(u16, [u8; 6])> {
    let mut request = IfRequest::new(name)?;
    request.ask(libc::SIOCGIFHWADDR)?;
    let [low, high, address @ ..] = bytemuck::pod_read_unaligned::<[u8; 8]>(&request.value[..8]);
    Ok((u16::from_ne_bytes([low, high]), address))
}

pub(super) fn index(name: &str) -> io::Result<u32> {
    let mut request = IfRequest::new(name)?;
    request.ask(libc::SIOCGIFINDEX)?;
    Ok(bytemuck::pod_read_unaligned(&request.value[..size_of::<u32>()]))
}

pub(super) fn mtu(name: &str) -> io::Result<u32> {
    let mut request = IfRequest::new(name)?;
    request.ask(libc::SIOCGIFMTU)?;
    Ok(bytemuck::pod_read_unaligned(&request.value[..size_of::<u32>()]))
}

pub(super) fn set_mtu(name: &str, mtu: u32) -> io::Result<()> {
    let mut request = IfRequest::new(name)?;
    request.value[..size_of::<u32>()].copy_from_slice(&mtu.to_ne_bytes());
    request.ask(libc::SIOCSIFMTU)
}

#[cfg(feature = "dpdk")]
pub(super) fn set_mac(name: &str, mac: [u8; 6]) -> io::Result<()> {
    let mut request = IfRequest::new(name)?;
    request.value[..8].copy_from_slice(&[&libc::ARPHRD_ETHER.to_ne_bytes(), &mac[..]].concat());
    request.ask(libc::SIOCSIFHWADDR)
}

/// The name that a tap has now.
#[cfg(feature = "dpdk")]
pub(super) fn tap_name(tap: &File) -> io::Result<String> {
    let mut request = IfRequest::new("")?;
    request.issue(tap, libc::TUNGETIFF as _)?;
    let name = std::ffi::CStr::from_bytes_until_nul(&request.name).map_err(io::Error::other)?;
    Ok(name.to_string_lossy().into())
}

/// Makes a tun or a tap, or takes a persistent one.
fn open_virtual(name: &str, flags: libc::c_int) -> io::Result<File> {
    let device = File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let mut request = IfRequest::new(name)?;
    request.set_flags(flags | libc::IFF_NO_PI);
    request.issue(&device, libc::TUNSETIFF as _).map(|()| device)
}

fn set_up(name: &str) -> io::Result<()> {
    let mut request = IfRequest::new(name)?;
    request.ask(libc::SIOCGIFFLAGS)?;
    request.set_flags(request.flags() | libc::IFF_UP);
    request.ask(libc::SIOCSIFFLAGS)
}

/// The tap is up, without a carrier.
pub(super) fn open_tap(name: &str) -> io::Result<File> {
    let tap = open_virtual(name, libc::IFF_TAP)?;
    set_carrier(&tap, false)?;
    set_up(name).map(|()| tap)
}

/// A new tun that is up. Each packet has an offload header, and TCP may come uncut.
pub(super) fn open_tun(name: &str, mtu: u32) -> io::Result<File> {
    let tun = open_virtual(name, libc::IFF_TUN | libc::IFF_TUN_EXCL | libc::IFF_VNET_HDR)?;
    let offloads = libc::c_ulong::from(libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6);
    // SAFETY: the argument is a value, not a pointer.
    if unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETOFFLOAD as _, offloads) } < 0 {
        return Err(io::Error::last_os_error());
    }
    set_mtu(name, mtu)?;
    set_up(name).map(|()| tun)
}

pub(super) fn set_carrier(tap: &File, present: bool) -> io::Result<()> {
    let present = libc::c_int::from(present);
    // SAFETY: the kernel reads one `int`.
    match unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETCARRIER as _, &raw const present) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
