//! The project's own commands.

mod bench;
mod dist;
mod ebpf;
mod fixtures;
mod fuzz;
mod host;
mod run;
mod suite;
mod test;
mod vm;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build and start the daemon; with no server running, on a throwaway one under a demo load
    #[command(disable_help_flag = true)]
    Run {
        /// Passed on to `hotkeys serve`, or to `hotkeys` if they begin with a subcommand
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Install what is missing, then lint and test everything
    Test(test::Args),
    /// Rebuild the committed BPF object
    BuildEbpf,
    /// Measure overhead, accuracy and footprint
    Bench(bench::Args),
    /// Build the static tarballs, the .debs and the images
    Dist(dist::Args),
    /// Fuzz each parser in turn
    Fuzz(fuzz::Args),
}

pub fn main() -> ExitCode {
    let task = Task::parse();
    let outcome = host::Host::new().and_then(|host| match task {
        Task::Run { arguments } => run::run(&host, &arguments),
        Task::Test(args) => test::run(&host, &args),
        Task::BuildEbpf => ebpf::rebuild(&host),
        Task::Bench(args) => bench::run(&host, &args),
        Task::Dist(args) => dist::run(&host, &args),
        Task::Fuzz(args) => fuzz::run(&host, &args),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}
