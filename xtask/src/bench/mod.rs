//! `cargo xtask bench`. The server has one core to itself; this process, which is the load
//! generator, shares the other with the daemons.

mod accuracy;
mod footprint;
mod hosts;
mod incidents;
mod overhead;

use std::env;

use anyhow::{Context, Result, ensure};
use hotkeys_tests::{Build, Launch, Server};
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::{fixtures, host::Host};

const PAGE: &str = "docs/performance.md";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// GET alone, with enough rounds to tell small costs apart
    Get,
    /// SET, a wide MGET and a script; only printed
    Others,
    /// Slow commands, large replies and bursts
    Incidents,
    Accuracy,
    Footprint,
    /// Twenty servers under one daemon
    Hosts,
}

#[derive(clap::Args)]
pub struct Args {
    /// [default: all]
    parts: Vec<Part>,
    /// Rounds of GET; the other workloads get a sixth as many
    #[arg(long, default_value_t = 41, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Runs of each incident
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// Also put the results in docs/performance.md
    #[arg(long)]
    write: bool,
}

pub fn run(host: &Host, args: &Args) -> Result<()> {
    if env::var_os("HOTKEYS_BINARY").is_none() {
        fixtures::servers(host)?;
        let again = host.as_root(env::current_exe()?).args(env::args_os().skip(1));
        let again = again.env("HOTKEYS_FIXTURES", hotkeys_tests::fixtures());
        return Ok(again.env("HOTKEYS_BINARY", host.build_release()?).quiet().run()?);
    }
    ensure!(std::thread::available_parallelism()?.get() >= 2, "the benchmarks need two cores");
    let mut second_core = CpuSet::new();
    second_core.set(1);
    sched_setaffinity(None, &second_core)?;

    let publish = |section: &str, text: String| -> Result<()> {
        println!("{text}\n");
        if args.write { replace_section(host, section, &text) } else { Ok(()) }
    };
    let wants = |part| args.parts.is_empty() || args.parts.contains(&part);
    let rounds = usize::from(args.rounds);
    if wants(Part::Get) {
        let cells = overhead::measure(&[overhead::Workload::Get], rounds);
        println!("{}\n", overhead::table(&cells));
        publish("get", overhead::summary(&cells))?;
    }
    if wants(Part::Others) {
        let cells = overhead::measure(&overhead::Workload::OTHERS, (rounds / 6) | 1);
        println!("{}\n", overhead::table(&cells));
    }
    if wants(Part::Incidents) {
        publish("incidents", incidents::measure(args.runs.into()))?;
    }
    if wants(Part::Accuracy) {
        publish("accuracy", accuracy::measure())?;
    }
    if wants(Part::Footprint) {
        publish("footprint", footprint::measure())?;
    }
    if wants(Part::Hosts) {
        publish("hosts", hosts::measure())?;
    }
    Ok(())
}

fn replace_section(host: &Host, section: &str, text: &str) -> Result<()> {
    let page = host.shell.read_file(PAGE)?;
    let (opening, closing) = (format!("<!-- {section} -->\n"), format!("<!-- /{section} -->"));
    let parts = page
        .split_once(&opening)
        .and_then(|(before, rest)| Some((before, rest.split_once(&closing)?.1)));
    let (before, after) = parts.with_context(|| format!("{PAGE} has no {opening}"))?;
    Ok(host.shell.write_file(PAGE, format!("{before}{opening}{text}\n{closing}{after}"))?)
}

fn pinned_server(build: Build) -> Server {
    Launch { wrapper: ["taskset", "-c", "0"].map(String::from).into(), ..Launch::of(build, "") }
        .start()
}

fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

/// Cells are parted by ` | `.
fn markdown(heading: &str, rows: impl IntoIterator<Item = String>) -> String {
    let rule = vec!["---"; heading.split(" | ").count()].join(" | ");
    let lines = [heading.to_owned(), rule].into_iter().chain(rows);
    lines.map(|line| format!("| {line} |")).collect::<Vec<_>>().join("\n")
}
