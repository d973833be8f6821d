//! The commands that the manual and `--help` show must work.

use std::fs;

use crate::support::{FIBLINE, PROJECT, Scratch};

/// Runs the lines that start with `fibline` and need only the samples, shortened if they are long.
fn run_examples(text: &str, scratch: &Scratch) -> usize {
    let commands = text.lines().map(|line| line.trim_start().trim_start_matches("$ "));
    let examples = commands.filter(|line| line.starts_with("fibline ") && line.contains("pcap/"));
    let shortened: Vec<_> =
        examples.map(|line| line.replace("--duration 5", "--duration 0.1")).collect();
    shortened.iter().for_each(|line| drop(scratch.run(line).ok()));
    shortened.len()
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

/// The command and all below it.
fn commands(scratch: &Scratch, command: &str) -> Vec<(String, String)> {
    let help = scratch.run(&format!("{command} --help")).ok();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names =
        listed.map_while(|line| line.split_whitespace().next()).filter(|name| *name != "help");
    let mut helps: Vec<_> =
        names.flat_map(|name| commands(scratch, &format!("{command} {name}"))).collect();
    helps.push((command.to_owned(), help));
    helps
}

#[test]
fn every_command_has_an_example_and_those_on_the_samples_run() {
    let scratch = Scratch::new();
    let mut ran = 0;
    for (command, help) in commands(&scratch, "fibline") {
        assert!(help.contains("Example") && help.contains(&format!("  {command}")), "{command}");
        ran += run_examples(&help, &scratch);
    }
    assert!(ran >= 15);
}

#[test]
fn the_example_programs_run() {
    let scratch = Scratch::new();
    let folder = std::path::Path::new(FIBLINE).with_file_name("examples");
    let run = |command: &str| scratch.run(&format!("'{}'/{command}", folder.display())).ok();
    let fates = run("forwarder pcap/mixed.routes pcap/mixed.pcap");
    assert!(
        fates.contains(" 30 dropped: blackhole") && fates.contains(" 34 sent by eth0"),
        "{fates}"
    );
    assert!(run("lookup").starts_with("198.18.7.9 is in rack7\n198.19.0.1 is in benchmarks\n"));
}
