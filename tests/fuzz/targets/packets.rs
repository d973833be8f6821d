#![no_main]

use fibline::fuzz::packets;

libfuzzer_sys::fuzz_target!(init: fibline_fuzz::seed("packets", packets::samples()), |bytes: &[u8]| {
    packets::check(bytes);
});
