use std::process::ExitCode;

use clap::Parser;
use hotkeys::{allocator, cli::Cli};

fn main() -> ExitCode {
    allocator::map_large_blocks();
    Cli::parse().run().unwrap_or_else(|error| {
        eprintln!("hotkeys: {error:#}");
        ExitCode::FAILURE
    })
}
