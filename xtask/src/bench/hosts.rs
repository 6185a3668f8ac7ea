//! One daemon for twenty servers: what each takes, and whether one's arming holds up another.

use std::{
    collections::HashMap,
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use hotkeys_tests::{Build, Client, Daemon, Sandbox, Server};

use super::{markdown, quantile};

const SERVERS: usize = 20;
const TRIAL: Duration = Duration::from_secs(5);
const START: &str = "HOTKEYS START METRICS 2 CPU NET";

pub fn measure() -> String {
    let sandbox = Sandbox::start();
    let mut servers = vec![sandbox.server(Build::DEBIAN, "")];
    let daemon = sandbox.daemon("");
    let admin = |server: &Server| daemon.client_for(&server.port.to_string());
    admin(&servers[0]);
    let alone = settled_mebibytes(&daemon);
    servers.extend((1..SERVERS).map(|_| sandbox.server(Build::DEBIAN, "")));
    let mut admins: Vec<Client> = servers.iter().map(admin).collect();

    let footprint = |state: &str| {
        let total = settled_mebibytes(&daemon);
        let (since, before) = (Instant::now(), daemon.child.cpu_time());
        thread::sleep(TRIAL);
        format!(
            "{SERVERS} idle servers, {state} | {total:.0} MiB with its maps, {:.1} MiB for each \
             after the first, {:.1}% of a core",
            (total - alone) / (SERVERS - 1) as f64,
            100.0 * (daemon.child.cpu_time() - before).div_duration_f64(since.elapsed())
        )
    };
    let mut rows = vec![footprint("not tracked")];
    admins.iter_mut().for_each(|admin| drop(admin.run(START)));
    rows.push(footprint("all tracked"));
    admins[1..].iter_mut().for_each(|admin| drop(admin.run("HOTKEYS STOP")));

    // They share a binary, and so the kernel's lock on each probe.
    let [tracked, neighbour, ..] = admins.as_mut_slice() else { unreachable!() };
    let mut client = servers[0].client();
    for (what, client, line) in [
        ("A tracked server's `GET`", &mut client, "GET key"),
        ("Its `HOTKEYS GET`", tracked, "HOTKEYS GET"),
    ] {
        let calm = round_trips(client, line);
        let disturbed = while_arming(neighbour, || round_trips(client, line));
        rows.push(format!("{what} | {calm}; while another is armed and disarmed, {disturbed}"));
    }
    markdown("What | Measured", rows)
}

/// The resident size plus every map. A ring is in both, and mapped twice, but is counted once.
fn settled_mebibytes(daemon: &Daemon) -> f64 {
    // The daemon gives memory back after each scan.
    thread::sleep(Duration::from_secs(3));
    let field = |info: &str, name: &str| {
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
    };
    let maps: HashMap<u64, u64> = (daemon.child.descriptors().iter())
        .filter_map(|info| field(info, "map_id:").zip(field(info, "memlock:")))
        .collect();
    let mappings = fs::read_to_string(format!("/proc/{}/smaps", daemon.child.pid())).unwrap();
    let mapped: u64 =
        mappings.split("bpf-map").skip(1).filter_map(|rest| field(rest, "Rss:")).sum();
    let bytes = (daemon.child.kilobytes("VmRSS") - mapped) * 1024 + maps.values().sum::<u64>();
    bytes as f64 / f64::from(1 << 20)
}

fn round_trips(client: &mut Client, line: &str) -> String {
    let (began, mut millis) = (Instant::now(), Vec::new());
    while began.elapsed() < TRIAL {
        let since = Instant::now();
        client.run(line);
        millis.push(since.elapsed().as_secs_f64() * 1e3);
        thread::sleep(Duration::from_micros(500));
    }
    format!("p99 {:.2} ms, slowest {:.1} ms", quantile(millis.clone(), 0.99), quantile(millis, 1.0))
}

fn while_arming<T>(admin: &mut Client, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            let began = Instant::now();
            while !is_done.load(Ordering::Relaxed) && began.elapsed() < TRIAL * 2 {
                admin.run(START);
                thread::sleep(Duration::from_millis(5));
                admin.run("HOTKEYS STOP");
            }
        });
        let outcome = work();
        is_done.store(true, Ordering::Relaxed);
        outcome
    })
}
