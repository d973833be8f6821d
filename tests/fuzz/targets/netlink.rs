#![no_main]

use fibline::fuzz::netlink;

libfuzzer_sys::fuzz_target!(init: fibline_fuzz::seed("netlink", netlink::samples()), |bytes: &[u8]| {
    netlink::check(bytes);
});
