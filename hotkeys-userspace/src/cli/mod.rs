//! The command line.

mod all;
mod doctor;
mod duration;
mod generate;
mod report;
mod serve;
mod target;

use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Names the keys that cost a running Redis or Valkey server the most CPU time and bytes.
///
/// The server needs no change and no restart: eBPF probes watch its commands while tracking is on,
/// and are absent otherwise.
#[derive(Parser)]
#[command(name = "hotkeys", version, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Answer the HOTKEYS command for a server, on a port of our own
    Serve(serve::Args),
    /// Track for a while, then print the hottest keys and key families
    Report(report::ReportArgs),
    /// Show the hottest keys and key families live
    Top(report::SourceArgs),
    /// Check that a server can be observed, and what that costs
    Doctor(target::Args),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Generate(generate::Args),
}

impl Cli {
    pub fn run(self) -> Result<ExitCode> {
        let level = if matches!(self.command, Command::Serve(_)) { "info" } else { "warn" };
        let filter = format!("warn,hotkeys={level},aya=error,rustls=off");
        env_logger::Builder::from_env(env_logger::Env::new().filter_or("HOTKEYS_LOG", filter))
            .format_target(false)
            .init();
        match self.command {
            Command::Serve(args) => serve::run(args)?,
            Command::Report(args) => report::report(args)?,
            Command::Top(args) => report::top(args)?,
            Command::Doctor(args) => return doctor::run(&args),
            Command::Generate(args) => generate::run(&args)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}
