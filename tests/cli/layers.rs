//! No import goes round in a circle, and a list of modules that claims an order has it.

use std::collections::{BTreeMap, BTreeSet};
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
fn each_listed_module_uses_only_those_above_it() {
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

/// The names that follow `prefix` in some path of the source, alone or in braces.
fn names_after<'a>(source: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    source.split(prefix).skip(1).flat_map(|rest| {
        let group = rest.strip_prefix('{').and_then(|group| group.split_once('}'));
        let paths = group.map_or(vec![rest], |group| group.0.split(',').collect());
        let is_no_name = |c: char| !c.is_alphanumeric() && c != '_';
        paths.into_iter().filter_map(move |path| path.trim_start().split(is_no_name).next())
    })
}

/// Takes away the modules that use none of the others, until only those in a circle are left.
fn check_for_circles(folder: &Path, prefix: &str) {
    let mut uses = BTreeMap::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let module = path.file_stem().unwrap().to_str().unwrap().to_owned();
        if path.is_dir() {
            check_for_circles(&path, &format!("{prefix}{module}::"));
        }
        let mut used = BTreeSet::new();
        for (path, source) in sources(folder, &module) {
            used.extend(names_after(&source, prefix).map(String::from));
            if path == folder.join(&module) || path == folder.join(&module).join("mod") {
                used.extend(names_after(&source, "super::").map(String::from));
            }
        }
        used.remove(&module);
        if !["lib", "main", "mod", "testing", "tests"].contains(&&*module) {
            uses.insert(module, used);
        }
    }
    while let Some(lowest) =
        uses.keys().find(|&own| !uses[own].iter().any(|m| uses.contains_key(m)))
    {
        uses.remove(&lowest.clone());
    }
    assert!(uses.is_empty(), "a circle in {folder:?}, among {:?}", uses.keys());
}

#[test]
fn no_modules_of_one_folder_import_each_other() {
    check_for_circles(&Path::new(PROJECT).join("src"), "crate::");
}
