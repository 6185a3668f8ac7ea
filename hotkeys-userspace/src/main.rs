use std::process::ExitCode;

use clap::Parser;
use hotkeys::cli::Cli;

fn main() -> ExitCode {
    Cli::parse().run().unwrap_or_else(|error| {
        eprintln!("hotkeys: {error:#}");
        ExitCode::FAILURE
    })
}
