//! With the feature `dpdk`, finds the library and compiles the shim over its inline functions.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "dpdk")]
    build_shim();
}

#[cfg(feature = "dpdk")]
fn build_shim() {
    const SOURCES: [&str; 3] =
        ["src/port/rte/eal.c", "src/port/rte/ethdev.c", "src/port/rte/mbuf.c"];
    let mut search = pkg_config::Config::new();
    search.atleast_version("22.11");
    // The shim must come before the libraries on the linker's command line.
    let Ok(dpdk) = search.clone().cargo_metadata(false).probe("libdpdk") else {
        return println!(
            "cargo::error=the feature `dpdk` needs DPDK 22.11 or later: \
             apt-get install libdpdk-dev pkg-config gcc"
        );
    };
    cc::Build::new()
        .files(SOURCES)
        .includes(dpdk.include_paths)
        .flags(["-include", "rte_config.h"])
        .define("_GNU_SOURCE", None)
        // DPDK's headers need this much on x86.
        .flag_if_supported("-msse4.2")
        .opt_level(3)
        .compile("fibline_rte");
    search.probe("libdpdk").expect("DPDK was found a moment ago");
    SOURCES.iter().for_each(|source| println!("cargo::rerun-if-changed={source}"));
}
