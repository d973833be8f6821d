//! What the fuzz targets share.

use std::path::Path;

/// Puts the samples where `cargo fuzz` looks for a target's corpus, before it does.
pub fn seed(target: &str, samples: Vec<Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&corpus).unwrap();
    for (number, sample) in samples.iter().enumerate() {
        std::fs::write(corpus.join(format!("sample-{number}")), sample).unwrap();
    }
}
