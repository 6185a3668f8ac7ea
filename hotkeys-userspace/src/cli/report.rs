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

use super::target;
use crate::{
    rank::Metric,
    report::{MAX_ROWS, Report},
    sampling::parse_budget,
    secret::Secret,
    terminal::{self, fleet::Fleet, remote::Address, table},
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
        conflicts_with = "target"
    )]
    endpoints: Vec<Address>,
    /// A file that holds the daemons' password [env: HOTKEYS_PASSWORD, the password itself]
    #[arg(long, value_name = "FILE", requires = "endpoints")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    target: target::Args,
}

#[derive(clap::Args)]
pub struct ReportArgs {
    /// How long to track; Ctrl-C ends it early
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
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

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .filter(|seconds| !seconds.is_zero())
        .ok_or_else(|| "expected seconds above 0, such as 10".into())
}

impl SourceArgs {
    /// The fleet, and a flag that is set when a signal asks us to finish.
    fn open(&self) -> Result<(Fleet, Arc<AtomicBool>)> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        let fleet = if self.endpoints.is_empty() {
            Fleet::local(self.target.settings()?, self.max_overhead)?
        } else {
            let password = Secret::load(self.password_file.as_deref(), "HOTKEYS_PASSWORD")?;
            Fleet::remote(&self.endpoints, password.as_ref(), self.max_overhead)?
        };
        Ok((fleet, interrupted))
    }
}

pub fn top(args: SourceArgs) -> Result<()> {
    ensure!(io::stdout().is_terminal(), "top needs a terminal; in a script use `hotkeys report`");
    let (fleet, interrupted) = args.open()?;
    terminal::top::run(&fleet, args.by, &interrupted)
}

pub fn report(args: ReportArgs) -> Result<()> {
    let (fleet, interrupted) = args.source.open()?;
    let mut report = track(&fleet, args.duration, &interrupted);
    drop(fleet);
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
