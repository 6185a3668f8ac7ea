//! Runs the integration tests: most side by side, and those that time things one at a time.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xshell::cmd;

use crate::{
    host::Host,
    vm::{self, cross::Arch},
};

/// Parts of the names of the tests that hold estimates to a tolerance. They run one at a time: while
/// another test's daemon detaches, the kernel lets nobody arm or disarm.
const ALONE: [&str; 7] = [
    "incidents::",
    "on_a_busy_server",
    "sampling::a_budget_raises",
    "sampling::a_saturated",
    "sampling::between",
    "sampling::without_tracefs",
    "never_sleeps",
];

/// A hypervisor that withholds the cores stops the daemon from looking, and inflates the server's
/// timers, which are those tests' truth. A miss counts as one unless it took this share of the time.
const STOLEN: f64 = 0.01;
const TRIES: u32 = 4;

type Variables<'a> = &'a [(&'a str, PathBuf)];

pub fn run(host: &Host, filters: &[String], variables: Variables<'_>) -> Result<()> {
    let program = vm::cross::build_suite(host, Arch::Amd64)?;
    let listing = cmd!(host.shell, "{program} --list {filters...}").read()?;
    let names = listing.lines().filter_map(|line| line.strip_suffix(": test"));
    let (alone, together): (Vec<&str>, Vec<&str>) =
        names.partition(|name| ALONE.iter().any(|part| name.contains(part)));
    ensure!(alone.len() + together.len() > 0, "no test's name holds any of {filters:?}");

    let suite = Suite { host, program: &program, variables };
    let mut failed = Vec::new();
    if !together.is_empty() && !suite.passes(&together)? {
        failed.push("some of those that ran side by side");
    }
    for name in alone {
        if !suite.passes_undisturbed(name)? {
            failed.push(name);
        }
    }
    ensure!(failed.is_empty(), "integration tests failed: {}", failed.join(", "));
    Ok(())
}

struct Suite<'a> {
    host: &'a Host,
    program: &'a Path,
    variables: Variables<'a>,
}

impl Suite<'_> {
    fn passes(&self, names: &[&str]) -> Result<bool> {
        // Most tests wait for the kernel much of the time.
        let threads = (std::thread::available_parallelism()?.get() + 1).to_string();
        let run = self.host.as_root(self.program).args(["--exact", "--test-threads", &threads]);
        Ok(run.args(names).envs(self.variables.iter().cloned()).secret().quiet().run().is_ok())
    }

    fn passes_undisturbed(&self, name: &str) -> Result<bool> {
        for attempt in 1..=TRIES {
            let before = self.ticks()?;
            if self.passes(&[name])? {
                return Ok(true);
            }
            let after = self.ticks()?;
            let stolen = (after.stolen - before.stolen) / (after.all - before.all).max(1.0);
            if stolen < STOLEN {
                break;
            }
            eprintln!(
                "WARNING: {name} failed while the hypervisor took {:.0}% of the cores' time \
                 (try {attempt} of {TRIES})",
                stolen * 100.0
            );
        }
        Ok(false)
    }

    fn ticks(&self) -> Result<Ticks> {
        let statistics = self.host.shell.read_file("/proc/stat")?;
        let columns = statistics.split_whitespace().skip(1).take(8).map(str::parse);
        let columns: Vec<f64> = columns.collect::<Result<_, _>>()?;
        let stolen = *columns.get(7).context("/proc/stat has no stolen time")?;
        Ok(Ticks { all: columns.iter().sum(), stolen })
    }
}

/// Of all cores, since the machine started.
struct Ticks {
    all: f64,
    stolen: f64,
}
