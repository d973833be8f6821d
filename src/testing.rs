//! What the unit tests of several modules share.

use std::io::Cursor;
use std::path::PathBuf;

use crate::files::Input;
use crate::rib::{Loader, ReadOptions, Routes};

/// Bytes from hex digits; spaces are ignored.
pub(crate) fn unhex(text: &str) -> Vec<u8> {
    let digits: Vec<u32> = text.chars().filter_map(|c| c.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

pub(crate) fn input(bytes: &[u8]) -> Input {
    Input { name: "test".into(), bytes: Box::new(Cursor::new(bytes.to_vec())) }
}

pub(crate) fn routes(text: &str) -> Routes {
    let options = ReadOptions::default();
    let mut loader = Loader::new(&options);
    loader.read(input(text.as_bytes())).unwrap();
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

/// Gives `take` seeded mutations of the samples: `rounds` of them, times `FIBLINE_FUZZ_FACTOR`.
pub(crate) fn fuzz(samples: &[Vec<u8>], rounds: u64, mut take: impl FnMut(&[u8])) {
    const TELLING: &[u8] =
        b"\x00\x01\x7f\x80\xdd\xf1\xf5\xf6\xf8\xfe\xff0959./:*,;|\"{}[]# \t\r\n-";
    let factor = std::env::var("FIBLINE_FUZZ_FACTOR").map_or(1, |text| text.parse().unwrap());
    let (mut random, mut bytes) = (fastrand::Rng::with_seed(factor), Vec::new());
    for _ in 0..rounds * factor {
        bytes.clone_from(&samples[random.usize(..samples.len())]);
        for _ in 0..random.u32(1..4) {
            let at = random.usize(..=bytes.len());
            let end = (at + random.usize(1..8)).min(bytes.len());
            let other = &samples[random.usize(..samples.len())];
            let piece = &other[random.usize(..other.len())..];
            match (random.u32(..10), bytes.get_mut(at)) {
                (0..2, Some(byte)) => *byte = random.u8(..),
                (2..4, Some(byte)) => *byte ^= 1 << random.u32(..8),
                (4..6, Some(byte)) => *byte = TELLING[random.usize(..TELLING.len())],
                (6, _) => bytes.truncate(at),
                (7, _) => _ = bytes.drain(at..end),
                _ => _ = bytes.splice(at..at, piece.iter().copied().take(random.usize(1..24))),
            }
        }
        take(&bytes);
    }
}
