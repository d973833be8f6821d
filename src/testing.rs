//! What the unit tests of several modules share.

use std::io::Cursor;
use std::path::PathBuf;

use crate::files::{Input, Lines};
use crate::rib::{Loader, Routes};

/// Bytes from hex digits; spaces are ignored.
pub(crate) fn unhex(text: &str) -> Vec<u8> {
    let digits: Vec<u32> = text.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

pub(crate) fn lines(text: &str) -> Lines {
    Lines::new(Input::from_reader("test", Cursor::new(text.as_bytes().to_vec())).unwrap())
}

pub(crate) fn routes(text: &str) -> Routes {
    let mut loader = Loader::default();
    loader.read(lines(text)).unwrap();
    loader.finish().0
}

/// A file of the public data set, for tests that are ignored without it.
pub(crate) fn real_data(name: &str) -> PathBuf {
    let folder = std::env::var_os("FIBLINE_TEST_DATA").expect("FIBLINE_TEST_DATA is not set");
    PathBuf::from(folder).join(name)
}

/// V1 to V12 of `docs/new-ip.md`.
pub(crate) const NEWIP_VECTORS: [&str; 12] = [
    "020000000002020000000001eadd 570080110201 13881770000a5a886869",
    "020000000002020000000001eadd 568011de3f35 13881770000b90aa616263 0000000000000000000000000000000000000000000000000000000000",
    "020000000002020000000001eadd 770080002206f11400f200010000 9c400050000000010000000050022000e5650000",
    "020000000002020000000001eadd 7680002906fe01000000000000f3000100000000 9c4000500000000200000009501820007046000078",
    "020000000002020000000001eadd 568011fe0000000000000505 13881770000a0000bfee",
    "ffffffffffff020000000001eadd 7640000eb1ff0401 01001410de3f",
    "020000000001020000000002eadd 76400013b101de3f 02000b0d06020000000002",
    "020000000002020000000001eadd 57008011f8053511de3f6adde4f65207 13881770000a28dd6869",
    "020000000002020000000001eadd 7640002806f701f5080100000000000000f0ff09 9c400050000000010000000050022000cb870000",
    "020000000002020000000001eadd 5dc080110208aabb 13881770000a60836869",
    "020000000002020000000001eadd 574080110201 13881770000a5a886869",
    "020000000002020000000001eadd 57008011f1000201 13881770000a59976869",
];
