#![no_main]

use fibline::fuzz::memif;

libfuzzer_sys::fuzz_target!(init: fibline_fuzz::seed("memif", memif::samples()), |bytes: &[u8]| {
    memif::check(bytes);
});
