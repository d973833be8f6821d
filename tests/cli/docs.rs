//! The commands that the manual and `--help` show must work.

use std::fs;

use crate::support::{PROJECT, Scratch};

/// Runs the lines that start with `fibline` and need only the samples, shortened if they are long.
fn run_examples(text: &str, scratch: &Scratch) -> usize {
    let commands = text.lines().map(|line| line.trim_start().trim_start_matches("$ "));
    let examples = commands.filter(|line| line.starts_with("fibline ") && line.contains("pcap/"));
    examples.map(|line| scratch.run(&line.replace("--duration 5", "--duration 0.1")).ok()).count()
}

#[test]
fn the_examples_in_the_manual_run() {
    let scratch = Scratch::new();
    let pages = fs::read_dir(format!("{PROJECT}/docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages
        .chain([format!("{PROJECT}/README.md").into()])
        .filter(|path| path.extension().unwrap_or_default() == "md");
    let ran: usize =
        pages.map(|page| run_examples(&fs::read_to_string(page).unwrap(), &scratch)).sum();
    assert!(ran >= 5);
}

#[test]
fn the_examples_in_the_help_run() {
    let scratch = Scratch::new();
    for command in ["replay", "lookup", "table stats", "gen keys", "gen traffic", "bench lookup"] {
        assert!(
            run_examples(&scratch.run(&format!("fibline {command} --help")).ok(), &scratch) > 0,
            "{command}"
        );
    }
}
