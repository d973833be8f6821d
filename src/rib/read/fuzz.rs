//! What the readers must do with any file, however damaged.

use super::options::{Format, ReadOptions};
use super::samples::{LISTINGS, SAMPLES};
use super::{KeyReader, Loader, read_updates};
use crate::error::Result;
use crate::rib::Routes;
use crate::testing::{input, unhex};

/// A TABLE_DUMP record for 1.0.0.0/8, with an origin and a next hop.
const MRT: &str = "00000001 000c 0001 00000021 0000 0000 01000000 08 01 00000001 c6120001 fbf4 000b \
                   400101 00 400304 c6120001";

/// A file of each format.
pub fn samples() -> Vec<Vec<u8>> {
    let native: Vec<_> = include_str!("../../../pcap/mixed.routes").lines().take(8).collect();
    let others = SAMPLES.iter().chain(LISTINGS).map(|&(text, _)| text.into());
    others.chain([native.join("\n").into(), unhex(MRT)]).collect()
}

/// The routes in our syntax, and the notices.
pub(super) fn load_with(bytes: &[u8], options: &ReadOptions) -> Result<(Vec<String>, String)> {
    let mut loader = Loader::new(options);
    loader.read(input(bytes))?;
    let (routes, notices) = loader.finish();
    Ok((routes.lines().collect(), notices.join("\n")))
}

/// Reads the bytes as updates, as keys and as routes. Returns whether they were routes, and panics
/// unless those, once written in our syntax, read back the same.
pub fn check(bytes: &[u8]) -> bool {
    let options = ReadOptions::default();
    // A refusal is as good as a result here; only a panic is not.
    _ = read_updates(input(bytes), &mut Routes::new(), &options, &mut Vec::new());
    if let Ok(mut keys) = KeyReader::new(input(bytes), true) {
        while let Ok(Some(_)) = keys.next() {}
    }
    let Ok((routes, _)) = load_with(bytes, &options) else { return false };
    let literal = ReadOptions { format: Format::Fibline, ..options };
    let again = load_with(routes.join("\n").as_bytes(), &literal).map(|(routes, _)| routes);
    assert_eq!(again, Ok(routes), "{:?}", String::from_utf8_lossy(bytes));
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_files_are_refused_or_convert_to_the_same_table() {
        let (routes, _) = load_with(&unhex(MRT), &ReadOptions::default()).unwrap();
        assert_eq!(routes, ["1.0.0.0/8 198.18.0.1"]);
        let literal = ReadOptions { format: Format::Fibline, ..ReadOptions::default() };
        assert_eq!(load_with(b"newip:6 ::/0", &literal).unwrap().0, ["newip:6 ::/0"]);
        let mut read = 0;
        crate::testing::fuzz(&samples(), 30_000, |bytes| read += u32::from(check(bytes)));
        assert!(read > 3000);
    }
}
