//! DPDK's devices as ports. The scripts are in `tests/lab` and `tests/guest`.

use crate::support::Scratch;

#[test]
fn a_device_that_is_written_wrongly_is_a_usage_error() {
    Scratch::new()
        .run("fibline run --standalone wan=dpdk:03:00")
        .fails(2, "is neither a PCI address");
}

#[cfg(not(feature = "dpdk"))]
#[test]
fn a_build_without_the_feature_says_how_to_get_it() {
    for command in ["run --standalone", "measure --to 198.18.0.1 --tx"] {
        let ran = Scratch::new().run(&format!("fibline {command} v=dpdk:net_null0"));
        ran.fails(1, "cargo install --locked --features dpdk");
    }
}

#[cfg(feature = "dpdk")]
mod with_the_feature {
    use crate::lab::run_lab;

    #[test]
    #[ignore = "needs network namespaces and the tools that .ci/run installs"]
    fn virtual_devices_route_come_and_go_and_leak_nothing() {
        run_lab("tests/lab/dpdk.sh");
    }

    #[test]
    #[ignore = "needs QEMU, Debian's packages and the tools that .ci/run installs"]
    fn emulated_cards_fare_as_with_the_kernels_drivers_and_under_the_packaged_unit() {
        let guest = "scripts/guest.sh --systemd --cable e1000 --cable virtio-net-pci";
        run_lab(&format!("{guest} tests/guest/run.sh cards"));
    }

    #[test]
    #[ignore = "needs QEMU, Debian's packages and the tools that .ci/run installs"]
    fn a_virtual_machine_survives_either_sides_restart() {
        run_lab("tests/lab/vhost-user.sh");
    }
}
