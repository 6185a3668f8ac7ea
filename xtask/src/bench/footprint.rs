//! The daemon's own memory, CPU and speed.

use std::{
    cell::Cell,
    thread,
    time::{Duration, Instant},
};

use hotkeys_tests::{
    Build, Client, Daemon, Server,
    load::{Background, Load, Zipf, numbered},
    wait_until,
};

use super::{markdown, median, pinned_server, quantile};

const TRIALS: usize = 11;

pub fn measure() -> String {
    let server = pinned_server(Build::REDIS_8_6);
    let mut rows = distinct_keys(&server);
    rows.push(zipf_cpu(&server, "SAMPLE 1", "HOTKEYS START METRICS 2 CPU NET"));
    rows.push(zipf_cpu(&server, "default budget", "HOTKEYS WATCH START"));
    rows.extend(response_times(&server));
    rows.push(reaction_time(&server));
    markdown("What | Measured", rows)
}

fn miss(out: &mut Vec<u8>, key: usize) -> usize {
    numbered::write_get(out, key);
    "$-1\r\n".len()
}

/// The peak resident size, which counts the ring twice as it is mapped twice, plus every map.
fn mebibytes(daemon: &Daemon) -> f64 {
    let field = |info: &str, name: &str| {
        info.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<u64>().ok())
    };
    let descriptors = daemon.child.descriptors();
    let maps: std::collections::HashMap<u64, u64> = descriptors
        .iter()
        .filter_map(|info| field(info, "map_id:").zip(field(info, "memlock:")))
        .collect();
    (daemon.child.kilobytes("VmHWM") * 1024 + maps.values().sum::<u64>()) as f64
        / f64::from(1 << 20)
}

/// Runs `work`, and returns the share of a core that the daemon used meanwhile, in percent.
fn cpu_percent(daemon: &Daemon, work: impl FnOnce()) -> f64 {
    let (since, before) = (Instant::now(), daemon.child.cpu_time());
    work();
    100.0 * (daemon.child.cpu_time() - before).div_duration_f64(since.elapsed())
}

fn distinct_keys(server: &Server) -> Vec<String> {
    let daemon = Daemon::start(server, "");
    let mut admin = daemon.client();
    let (mut load, sent) = (Load::connect(server.port, 50, 16), Cell::new(0));
    let mut traffic = |out: &mut Vec<u8>| miss(out, sent.replace(sent.get() + 1));
    admin.run("HOTKEYS START METRICS 2 CPU NET");
    let mut rows = Vec::new();
    for millions in [1, 5] {
        let cpu = cpu_percent(&daemon, || {
            drop(load.run(&mut traffic, || sent.get() < millions * 1_000_000))
        });
        rows.push(format!(
            "After {millions} million distinct keys, SAMPLE 1 | {:.1} MiB with its maps, {cpu:.1}% of a core, {} commands lost",
            mebibytes(&daemon),
            admin.number("lost_commands")
        ));
    }
    rows
}

fn zipf_cpu(server: &Server, mode: &str, start: &str) -> String {
    let daemon = Daemon::start(server, "");
    let (zipf, mut random) = (Zipf::new(1_000_000, 0.99), fastrand::Rng::new());
    let mut load = Load::connect(server.port, 50, 16);
    let mut traffic = |out: &mut Vec<u8>| miss(out, zipf.draw(&mut random));
    let run = |_| cpu_percent(&daemon, || drop(load.run_for(&mut traffic, Duration::from_secs(2))));
    let mut admin = daemon.client();
    admin.run(start);
    let cpu = median((0..5).map(run));
    format!(
        "Zipf 0.99 over a million keys, {mode} | {:.1} MiB with its maps, {cpu:.1}% of a core",
        mebibytes(&daemon)
    )
}

fn millis(admin: &mut Client, line: &str) -> f64 {
    let since = Instant::now();
    admin.run(line);
    since.elapsed().as_secs_f64() * 1e3
}

fn spread(times: &[f64]) -> String {
    format!(
        "median {:.1} ms, slowest of {TRIALS} {:.1} ms",
        median(times.to_vec()),
        quantile(times.to_vec(), 1.0)
    )
}

fn response_times(server: &Server) -> [String; 2] {
    let daemon = Daemon::start(server, "");
    let (mut admin, mut load) = (daemon.client(), Load::connect(server.port, 50, 16));
    let mut traffic = |out: &mut Vec<u8>| miss(out, fastrand::usize(..1_000_000));
    let (mut starts, mut gets) = (Vec::new(), Vec::new());
    thread::scope(|scope| {
        let timing = scope.spawn(|| {
            for _ in 0..TRIALS {
                thread::sleep(Duration::from_millis(300));
                starts.push(millis(&mut admin, "HOTKEYS START METRICS 2 CPU NET COUNT 64"));
                thread::sleep(Duration::from_millis(300));
                gets.push(millis(&mut admin, "HOTKEYS GET"));
                admin.run("HOTKEYS STOP");
            }
        });
        load.run(&mut traffic, || !timing.is_finished());
    });
    [
        format!("START, on a saturated server | {}", spread(&starts)),
        format!("GET, with a full table | {}", spread(&gets)),
    ]
}

fn reaction_time(server: &Server) -> String {
    let daemon = Daemon::start(server, "--max-overhead 5");
    let mut admin = daemon.client();
    admin.run("HOTKEYS START METRICS 2 CPU NET");
    let trial = |_| {
        wait_until("a calm server", || admin.info("probe_state") == "armed");
        thread::sleep(Duration::from_millis(200));
        let (load, since) = (Background::misses(server.port, "key"), Instant::now());
        while admin.info("probe_state") != "windows" {
            thread::sleep(Duration::from_millis(1));
        }
        let elapsed = since.elapsed();
        load.finish();
        elapsed.as_secs_f64() * 1e3
    };
    format!(
        "From idle to saturated, until `--max-overhead 5` samples | {}",
        spread(&(0..TRIALS).map(trial).collect::<Vec<_>>())
    )
}
