#![no_main]

use fibline::fuzz::routes;

libfuzzer_sys::fuzz_target!(init: fibline_fuzz::seed("routes", routes::samples()), |bytes: &[u8]| {
    routes::check(bytes);
});
