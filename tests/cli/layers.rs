//! Where a list of modules says that each uses only those above it, that must hold.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::PROJECT;

/// The source of the module with this name, and of all within it, without their tests.
fn sources(folder: &Path, module: &str) -> Vec<(PathBuf, String)> {
    let path = folder.join(module);
    let Ok(entries) = fs::read_dir(&path) else {
        let text = fs::read_to_string(path.with_extension("rs")).unwrap_or_default();
        return vec![(path, text.split("#[cfg(test)]\nmod tests {").next().unwrap().into())];
    };
    let stems = entries
        .map(|entry| entry.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned());
    stems.filter(|stem| stem != "tests").flat_map(|stem| sources(&path, &stem)).collect()
}

#[test]
fn no_import_goes_round_in_a_circle() {
    for list in [
        "lib.rs",
        "forward/mod.rs",
        "forward/slow_path/mod.rs",
        "control/mod.rs",
        "measure/mod.rs",
        "port/memif/mod.rs",
    ] {
        let file = Path::new(PROJECT).join("src").join(list);
        let folder = file.parent().unwrap();
        let text = fs::read_to_string(&file).unwrap();
        let declared = text.lines().filter_map(|line| line.split_once("mod ")?.1.strip_suffix(';'));
        let modules: Vec<&str> = declared.filter(|name| !name.starts_with("test")).collect();
        assert!(modules.len() > 4 && text.contains("only those above it"), "{list}");
        let prefix = format!(
            "crate::{}",
            list.trim_end_matches("lib.rs").trim_end_matches("mod.rs").replace('/', "::")
        );
        for (position, module) in modules.iter().enumerate() {
            for (path, source) in sources(folder, module) {
                let is_sibling = path.parent() == Some(folder);
                for later in &modules[position + 1..] {
                    let by_super = is_sibling && source.contains(&format!("super::{later}::"));
                    assert!(
                        !by_super && !source.contains(&format!("{prefix}{later}::")),
                        "{path:?} uses {later}"
                    );
                }
                // What the list itself exports could come from anywhere in it.
                assert!(
                    !is_sibling || !source.contains("use super::{"),
                    "{path:?} imports from its list"
                );
            }
        }
    }
}
