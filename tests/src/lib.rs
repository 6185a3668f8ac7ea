//! What the tests and the benchmarks stand on. It shares no code with the product, so that it can
//! serve as a witness. Whatever goes wrong here panics, which fails the test that it is part of.

mod builds;
mod client;
mod cluster;
mod daemon;
pub mod load;
mod podman;
mod process;
mod results;
mod sandbox;
mod server;

use std::{
    net::TcpListener,
    sync::atomic::{AtomicU32, Ordering},
    thread,
    time::{Duration, Instant},
};

pub use self::{
    builds::{Build, fixtures, hotkeys_binary, project_root},
    client::{Answer, Client, Value, encode},
    cluster::Cluster,
    daemon::{Daemon, Rig, hotkeys},
    podman::Podman,
    process::{Child, output_of},
    results::Results,
    sandbox::Sandbox,
    server::{Launch, Server},
};

/// Only a hang should ever reach this, even under emulation.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Polls until `check` gives something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let since = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(since.elapsed() < PATIENCE, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// A port that no other test of this run gets. It and its cluster bus lie below the ephemeral range.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let is_free = |port: u16| TcpListener::bind(("127.0.0.1", port)).is_ok();
    loop {
        let offset = std::process::id() % 10_000 * 997 + TAKEN.fetch_add(1, Ordering::Relaxed);
        let port = 12_000 + (offset % 10_000) as u16;
        if is_free(port) && is_free(port + 10_000) {
            return port;
        }
    }
}
