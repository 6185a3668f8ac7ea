//! `hotkeys report` and `hotkeys top`

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::{all, duration, target};
use crate::{
    rank::Metric,
    report::{MAX_ROWS, Report},
    sampling::parse_budget,
    secret::{CLI_VARIABLES, Secret},
    terminal::{
        self,
        fleet::Fleet,
        remote::{self, Address},
        table,
    },
};

#[derive(clap::Args)]
pub struct SourceArgs {
    /// What to rank by
    #[arg(long, value_name = "METRIC", default_value = "cpu")]
    by: Metric,
    /// Sample as needed to cost each server at most this share of one core
    #[arg(long, value_name = "PERCENT", default_value = "5", value_parser = parse_budget)]
    max_overhead: f64,
    /// Ask the daemon at this HOST:PORT or socket path instead of probing; repeat to merge several
    #[arg(
        long = "endpoint",
        value_name = "ADDRESS",
        value_delimiter = ',',
        conflicts_with_all = ["target", "every_server"]
    )]
    endpoints: Vec<Address>,
    /// A file that holds the daemons' password [env: HOTKEYS_PASSWORD or REDISCLI_AUTH, the password itself]
    #[arg(long, value_name = "FILE", requires = "endpoints")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    target: target::Args,
    #[command(flatten)]
    all: all::Args,
}

#[derive(clap::Args)]
pub struct ReportArgs {
    /// How long to track, in seconds or as in 30s and 2m; Ctrl-C ends it early
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = duration::parse)]
    duration: Duration,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Keys and families to show
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=MAX_ROWS as i64))]
    count: u8,
    #[command(flatten)]
    source: SourceArgs,
}

/// How long `top` goes on showing a server that has exited.
const TOP_MEMORY: Duration = Duration::from_secs(60);

impl SourceArgs {
    /// The fleet, and a flag that is set when a signal asks us to finish. Under `--all`, a server
    /// that has exited stays in it for as long as `memory`.
    fn open(&self, memory: Duration) -> Result<(Fleet, Arc<AtomicBool>)> {
        let budget = self.max_overhead;
        // Only after any prompt, which Ctrl-C must be able to end.
        let catch_signals = || -> Result<_> {
            let interrupted = Arc::new(AtomicBool::new(false));
            for signal in [SIGINT, SIGTERM, SIGHUP] {
                signal_hook::flag::register(signal, interrupted.clone())?;
            }
            Ok(interrupted)
        };
        if !self.endpoints.is_empty() {
            let (password, interrupted) = (self.daemons_password()?, catch_signals()?);
            Ok((Fleet::remote(&self.endpoints, password.as_ref(), budget)?, interrupted))
        } else if let Some(credentials) = self.all.credentials()? {
            let (settings, interrupted) = (self.target.common_settings()?, catch_signals()?);
            Ok((Fleet::all(settings, credentials, memory, budget)?, interrupted))
        } else {
            let (settings, interrupted) = (self.target.settings()?, catch_signals()?);
            Ok((Fleet::local(settings, budget)?, interrupted))
        }
    }

    fn daemons_password(&self) -> Result<Option<Secret>> {
        let variables = [&["HOTKEYS_PASSWORD"][..], &CLI_VARIABLES].concat();
        match Secret::load(self.password_file.as_deref(), &variables)? {
            None if Secret::can_prompt() && remote::any_asks_for_password(&self.endpoints) => {
                Secret::prompt("the daemons")
            }
            given => Ok(given),
        }
    }
}

pub fn top(args: SourceArgs) -> Result<()> {
    ensure!(io::stdout().is_terminal(), "top needs a terminal; in a script use `hotkeys report`");
    let (fleet, interrupted) = args.open(TOP_MEMORY)?;
    terminal::top::run(&fleet, args.by, &interrupted)
}

pub fn report(args: ReportArgs) -> Result<()> {
    let (fleet, interrupted) = args.source.open(Duration::MAX)?;
    let mut report = track(&fleet, args.duration, &interrupted);
    drop(fleet);
    ensure!(!report.nodes.is_empty(), "no Redis or Valkey server was running; start one");
    let (by, count) = (args.source.by, args.count.into());
    report.keep_top(count);
    report.sort(by);
    let text = if args.json {
        serde_json::to_string_pretty(&report)?
    } else {
        table::render(&report, by, count)
    };
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Shows progress on standard error: one line that a terminal keeps up to date.
fn track(fleet: &Fleet, duration: Duration, interrupted: &AtomicBool) -> Report {
    const STEP: Duration = Duration::from_millis(20);
    const PROGRESS: Duration = Duration::from_secs(1);
    const CLEAR_LINE: &str = "\r\x1b[K";
    let is_terminal = io::stderr().is_terminal();
    // Progress is not worth failing for.
    let say = |text: String| drop(write!(io::stderr(), "{text}"));
    let total = duration.as_secs_f64();
    say(format!(
        "tracking for {total} s; Ctrl-C reports early{}",
        if is_terminal { "" } else { "\n" }
    ));

    let started = Instant::now();
    let mut next_progress = PROGRESS;
    while started.elapsed() < duration && !interrupted.load(Ordering::Relaxed) {
        if started.elapsed() >= next_progress {
            next_progress += PROGRESS;
            // This also tells daemons that we are still here.
            let so_far = fleet.read(false, PROGRESS / 4);
            let calls: u64 =
                so_far.nodes.iter().map(|node| node.total.calls).fold(0, u64::saturating_add);
            if is_terminal {
                let elapsed = started.elapsed().as_secs();
                say(format!(
                    "{CLEAR_LINE}tracking: {elapsed} of {total} s, {calls} calls; Ctrl-C reports early"
                ));
            }
        }
        thread::sleep(STEP);
    }
    if is_terminal {
        say(CLEAR_LINE.into());
    }
    fleet.read(false, Duration::from_secs(3))
}
