//! `fibline manual`

use std::path::PathBuf;

use super::outcome::CommandResult;
use crate::error::Place;
use crate::files::OutputFile;

/// Write the man pages, or the completions for a shell
#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write a man page for each command into a folder
    #[command(after_help = "Example:\n  fibline manual pages man1/")]
    Pages { folder: PathBuf },
    /// Print the completions for a shell
    #[command(after_help = "Example:\n  fibline manual completions bash")]
    Completions { shell: clap_complete::Shell },
}

pub(super) fn run(command: &Command, mut described: clap::Command) -> CommandResult {
    match command {
        Command::Pages { folder } => {
            let written = std::fs::create_dir_all(folder)
                .and_then(|()| clap_mangen::generate_to(described, folder));
            Ok(written.at(folder.display())?)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            let mut out = OutputFile::stdout()?;
            clap_complete::generate(*shell, &mut described, "fibline", &mut script);
            write!(out, "{}", String::from_utf8_lossy(&script))?;
            Ok(out.commit()?)
        }
    }
}
