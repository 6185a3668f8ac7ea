//! `cargo xtask run`

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

use anyhow::{Result, ensure};
use hotkeys_tests::{Build, Client, Server, encode, load::Zipf};
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::{fixtures, host::Host};

const SUBCOMMANDS: [&str; 4] = ["serve", "report", "top", "doctor"];
/// Flags with which the user needs no demo.
const NO_DEMO: [&str; 6] = ["--pid", "--server", "--all", "--endpoint", "--help", "-h"];

pub fn run(host: &Host, arguments: &[String]) -> Result<()> {
    let given = env::var_os("HOTKEYS_BINARY").map(PathBuf::from);
    let binary = given.map_or_else(|| host.build_release(), Ok)?;
    let mut arguments = arguments.to_vec();
    if !arguments.first().is_some_and(|first| SUBCOMMANDS.contains(&first.as_str())) {
        arguments.insert(0, "serve".into());
    }
    let has_target = arguments.iter().any(|word| NO_DEMO.iter().any(|flag| word.starts_with(flag)));
    let demo = (!has_target && !is_any_server_running())
        .then(|| start_demo(host, &arguments))
        .transpose()?;
    arguments
        .extend(demo.iter().flat_map(|demo| ["--pid".into(), demo.server.child.pid().to_string()]));

    let stopping = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stopping.clone())?;
    }
    let mut daemon = Command::from(host.as_root(binary).args(&arguments)).spawn()?;
    // We outlive the daemon, to take the demo down after it.
    let status = loop {
        if let Some(status) = daemon.try_wait()? {
            break status;
        }
        if stopping.swap(false, Ordering::Relaxed) {
            // It may have had the terminal's signal already, and be gone.
            let _ = kill_process(Pid::from_child(&daemon), Signal::TERM);
        }
        thread::sleep(Duration::from_millis(50));
    };
    ensure!(status.success(), "hotkeys ended with {status}");
    Ok(())
}

/// By name alone, as we may not be root yet.
fn is_any_server_running() -> bool {
    let is_server = |process: &Path| {
        let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
        let is_zombie = fs::read(process.join("cmdline")).unwrap_or_default().is_empty();
        !is_zombie
            && ["redis-server", "valkey-server"].iter().any(|server| name.starts_with(server))
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().any(|entry| is_server(&entry.path()))
}

struct Demo {
    server: Server,
    /// Dropping the sender ends the load.
    load: Option<(mpsc::Sender<()>, thread::JoinHandle<()>)>,
}

impl Drop for Demo {
    fn drop(&mut self) {
        if let Some((keep_going, thread)) = self.load.take() {
            drop(keep_going);
            // If it failed, it has said why.
            let _ = thread.join();
        }
    }
}

fn start_demo(host: &Host, arguments: &[String]) -> Result<Demo> {
    fixtures::debian_server(host)?;
    let mut launch = hotkeys_tests::Launch::of(Build::DEBIAN, "");
    // In a session of its own, so that Ctrl-C reaches the daemon first.
    launch.wrapper = vec!["setsid".into()];
    let server = launch.start();
    let clients = ["web", "worker", "cron"].map(|name| {
        let mut client = server.client();
        client.run(&format!("CLIENT SETNAME {name}"));
        client
    });
    let (keep_going, told_to_stop) = mpsc::channel();
    let thread = thread::spawn(move || demo_load(clients, &told_to_stop));

    eprintln!(
        "\nNo server is running, so a throwaway one was started on port {}, under a skewed demo load.",
        server.port
    );
    if arguments[0] == "serve" {
        let listen = arguments.iter().skip_while(|word| !word.starts_with("--listen")).take(2);
        let port =
            listen.filter_map(|word| word.rsplit_once(':')).next().map_or("6479", |(_, port)| port);
        eprintln!("It goes when you press Ctrl-C. In another terminal, try:\n");
        for command in
            ["START METRICS 2 CPU NET", "GET", "DETAIL COUNT 1", "DETAIL CAUSES COUNT 3", "STOP"]
        {
            eprintln!("    redis-cli -p {port} HOTKEYS {command}");
        }
    }
    eprintln!();
    Ok(Demo { server, load: Some((keep_going, thread)) })
}

/// A few thousand commands a second, for a day at most: a popular page, a costly leaderboard, many
/// sessions that are only hot together, and a `KEYS` that costs more than any of them.
fn demo_load([mut web, mut worker, mut cron]: [Client; 3], told_to_stop: &mpsc::Receiver<()>) {
    const ROUNDS: u32 = 24 * 3600 * 100;
    let mut random = fastrand::Rng::new();
    let products = Zipf::new(10_000, 0.99);
    web.call(&["SET", "page:home", &"x".repeat(20_000)]);
    worker.pipeline((0..2000).map(|player| {
        encode(&["ZADD", "leaderboard", &player.to_string(), &format!("player:{player}")])
    }));
    worker.pipeline(
        (0..10_000)
            .map(|product| encode(&["SET", &format!("product:{product}"), &"x".repeat(300)])),
    );
    worker.pipeline((0..40_000).map(|order| encode(&["SET", &format!("order:{order}"), "paid"])));
    for round in 0..ROUNDS {
        let mut requests: Vec<Vec<u8>> = (0..20)
            .map(|_| encode(&["GET", &format!("product:{}", products.draw(&mut random))]))
            .collect();
        requests
            .extend((0..10).map(|_| encode(&["GET", &format!("session:{:016x}", random.u64(..))])));
        requests.extend([encode(&["GET", "page:home"]), encode(&["INCR", "stats:visits"])]);
        web.pipeline(requests);
        worker.run(&format!("ZINCRBY leaderboard 1 player:{}", random.u32(..2000)));
        if round % 5 == 0 {
            worker.run("ZREVRANGE leaderboard 0 999 WITHSCORES");
            cron.run("KEYS cart:*");
        }
        if told_to_stop.recv_timeout(Duration::from_millis(10))
            != Err(mpsc::RecvTimeoutError::Timeout)
        {
            return;
        }
    }
}
