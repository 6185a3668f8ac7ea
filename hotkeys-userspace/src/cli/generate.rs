//! `hotkeys generate`, for packagers.

use std::{fs, path::PathBuf};

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;

#[derive(clap::Args)]
pub struct Args {
    /// Gets the folders `man` and `completions`
    directory: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    let (man, completions) = (args.directory.join("man"), args.directory.join("completions"));
    fs::create_dir_all(&man)?;
    fs::create_dir_all(&completions)?;
    clap_mangen::generate_to(Cli::command(), man)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut Cli::command(), "hotkeys", &completions)?;
    }
    Ok(())
}
