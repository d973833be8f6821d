//! What a card needs of the machine, checked beforehand so that each message can name the remedy.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::process::{Resource, geteuid, getrlimit};

use crate::error::{Place, Result, fail};

/// With these, the card stays the kernel's too.
const SHARING_DRIVERS: [&str; 3] = ["mlx4_core", "mlx5_core", "mana"];
const UIO_DRIVERS: [&str; 2] = ["uio_pci_generic", "igb_uio"];
const VFIO_DRIVER: &str = "vfio-pci";
const NETWORK_CLASS: &str = "0x02";
/// DPDK's own needs, and the buffers of one port.
const LEAST_MEMORY: u64 = 64 << 20;
pub(super) const MORE_HUGE_PAGES: &str = "echo 256 | sudo tee /proc/sys/vm/nr_hugepages";

fn folder(address: &str) -> PathBuf {
    Path::new("/sys/bus/pci/devices").join(address)
}

/// The name of what one of the card's links in sysfs leads to.
fn linked(address: &str, link: &str) -> Option<String> {
    let target = fs::read_link(folder(address).join(link)).ok()?;
    Some(target.file_name()?.to_string_lossy().into())
}

/// Fails unless DPDK can take the card as it is bound now.
pub(super) fn check(address: &str) -> Result<()> {
    let class = fs::read_to_string(folder(address).join("class")).unwrap_or_default();
    if !class.starts_with(NETWORK_CLASS) {
        fail!("no network card is at {address}; `dpdk-devbind.py --status-dev net` lists them");
    }
    let group = linked(address, "iommu_group");
    let suitable = if group.is_some() { VFIO_DRIVER } else { UIO_DRIVERS[0] };
    let bind =
        format!("sudo modprobe {suitable} && sudo dpdk-devbind.py --bind {suitable} {address}");
    match (linked(address, "driver").as_deref(), group) {
        (Some(VFIO_DRIVER), Some(group)) => check_vfio(&group),
        (Some(driver), _) if UIO_DRIVERS.contains(&driver) && !geteuid().is_root() => {
            fail!(
                "no permission to drive {address} through {driver}, which only root has; use sudo"
            )
        }
        (Some(driver), _) if UIO_DRIVERS.contains(&driver) || SHARING_DRIVERS.contains(&driver) => {
            Ok(())
        }
        (Some(driver), _) => {
            let interfaces = glob::glob(&format!("{}/**/net/*", folder(address).display()));
            let down = interfaces.into_iter().flatten().flatten().next().map(|interface| {
                let name = interface.file_name().unwrap_or_default().to_string_lossy();
                format!("sudo ip link set {name} down && ")
            });
            fail!(
                "{address} is still the kernel's, by its driver {driver}, and fibline takes no card \
                 away; if the machine can do without it, run `{}{bind}`",
                down.unwrap_or_default()
            )
        }
        (None, _) => fail!("{address} has no driver; run `{bind}`"),
    }
}

fn check_vfio(group: &str) -> Result<()> {
    let file = format!("/dev/vfio/{group}");
    let wanted = Access::READ_OK | Access::WRITE_OK;
    if accessat(CWD, &file, wanted, AtFlags::EACCESS) == Err(rustix::io::Errno::ACCESS) {
        fail!("no permission to open {file}; use sudo, or run `sudo chown $USER {file}`");
    }
    let lockable = getrlimit(Resource::Memlock).current;
    if !geteuid().is_root() && lockable.is_some_and(|bytes| bytes < LEAST_MEMORY) {
        fail!(
            "no permission to lock the card's memory; use sudo, or run \
             `sudo prlimit --memlock=unlimited --pid $$`"
        );
    }
    Ok(())
}

pub(super) fn check_huge_pages() -> Result<()> {
    let free_bytes = |size: fs::DirEntry| {
        let name = size.file_name().into_string().ok()?;
        let kilobytes: u64 = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let free = fs::read_to_string(size.path().join("free_hugepages")).ok()?;
        Some(free.trim().parse::<u64>().ok()? * kilobytes * 1024)
    };
    let sizes = fs::read_dir("/sys/kernel/mm/hugepages").into_iter().flatten().flatten();
    let free: u64 = sizes.filter_map(free_bytes).sum();
    if free < LEAST_MEMORY {
        fail!(
            "cards need huge pages, and {} MiB of them are free; run `{MORE_HUGE_PAGES}`",
            free >> 20
        );
    }
    Ok(())
}

/// Keeps any other fibline from the card until the file is dropped. UIO would let two reset it.
pub(super) fn claim(address: &str) -> Result<File> {
    let file = File::open(folder(address).join("config")).at(address)?;
    if file.try_lock().is_err() {
        fail!("{address} is a port already, of this fibline or of another");
    }
    Ok(file)
}
