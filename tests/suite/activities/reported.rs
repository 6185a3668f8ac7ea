//! Activities among the causes of `hotkeys report`, under the default budget.

use std::{
    thread,
    time::{Duration, Instant},
};

use hotkeys_tests::{
    Build, PATIENCE, Server, encode, hotkeys,
    load::{Background, numbered},
};
use serde_json::Value;

use super::{connect_for_each_request, cpu_time, server_with_tls};
use crate::{report::interrupted, support::assert_within};

const OLD: Build = Build::DEBIAN;
const NEW: Build = Build::REDIS_8_10.stripped();

#[derive(Debug)]
struct Causes(Vec<Value>);

impl Causes {
    /// Takes steps until one returns false.
    fn while_running(server: &Server, mut step: impl FnMut() -> bool) -> Self {
        let mut report = hotkeys(&format!("report --json --pid {}", server.child.pid()));
        let mut spent = 0;
        let printed = interrupted(&mut report, || {
            let (before, since) = (cpu_time(server), Instant::now());
            while step() {
                assert!(since.elapsed() < PATIENCE);
            }
            spent = cpu_time(server) - before;
        });
        let report: Value = serde_json::from_str(&printed).unwrap();
        let causes = report["nodes"][0]["causes"].as_array().unwrap().clone();
        let total = causes.iter().map(|cause| cause["cpu_us"].as_u64().unwrap()).sum();
        assert_within(20, total, spent / 1000);
        Self(causes)
    }

    /// Repeats `step` for this much of the server's CPU time, however busy the machine is.
    fn over(millis: u64, server: &Server, mut step: impl FnMut()) -> Self {
        let mut end = None;
        Self::while_running(server, || {
            step();
            let now = cpu_time(server);
            now < *end.get_or_insert(now + millis * 1_000_000)
        })
    }

    fn of(&self, activity: &str, field: &str) -> f64 {
        let is_it = |cause: &&Value| cause["kind"] == "activity" && cause["name"] == activity;
        self.0.iter().find(is_it).map_or(0.0, |cause| cause[field].as_f64().unwrap())
    }

    /// On a server that does nothing else, it leads. Beside a saturating load, it stands out from the
    /// other activities that are no part of serving requests.
    #[track_caller]
    fn assert_names(&self, activity: &str, beside: &Option<Background>) {
        if beside.is_none() {
            assert_eq!(self.0[0]["name"], activity, "{self:?}");
        }
        for name in ["expiry", "eviction", "connections", "persistence"] {
            assert_eq!(self.of(name, "share") > 0.08, name == activity, "{self:?}");
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Beside {
    Nothing,
    SaturatingReads,
}

impl Beside {
    fn start(self, server: &Server) -> Option<Background> {
        (self == Self::SaturatingReads).then(|| Background::misses(server.port, "k"))
    }
}

fn mass_expiry(build: Build, beside: Beside) {
    let server = Server::start(build, "--active-expire-effort 10");
    let mut client = server.client();
    client.run("DEBUG SET-ACTIVE-EXPIRE 0");
    client.call(&["EVAL", "for i=1,500000 do redis.call('set','k'..i,'v','px',1) end", "0"]);
    let load = beside.start(&server);
    let causes = Causes::while_running(&server, || {
        client.run("DEBUG SET-ACTIVE-EXPIRE 1");
        thread::sleep(Duration::from_millis(50));
        client.run("DBSIZE").value.integer() > 50_000
    });
    causes.assert_names("expiry", &load);
    // The server's figure is of the wall clock, so on a busy machine it is only an upper bound.
    let cycles_us = client.number("expire_cycle_cpu_milliseconds") as f64 * 1000.0;
    assert!(causes.of("expiry", "cpu_us") < cycles_us * 1.4, "{causes:?} {cycles_us}");
}

fn eviction(build: Build, beside: Beside) {
    let options = "--maxmemory 8mb --maxmemory-policy allkeys-lru --maxmemory-samples 30";
    let server = Server::start(build, options);
    let mut client = server.client();
    numbered::fill(&mut client, 60_000);
    let set = |number| encode(&[b"SET", numbered::name(number).as_bytes(), &numbered::VALUE]);
    let mut requests = (60_000..).map(set);
    let load = beside.start(&server);
    let causes = Causes::over(800, &server, || _ = client.pipeline(requests.by_ref().take(1000)));
    causes.assert_names("eviction", &load);
}

fn connection_churn(build: Build, beside: Beside) {
    let server = Server::start(build, "");
    let load = beside.start(&server);
    let causes = Causes::over(800, &server, || connect_for_each_request(&server));
    causes.assert_names("connections", &load);
}

fn tls_churn(build: Build, beside: Beside) {
    // Of the new builds, only the distribution's have TLS.
    let (server, benchmark) = server_with_tls(if build == NEW { Build::VALKEY_8_1 } else { build });
    let load = beside.start(&server);
    let causes = Causes::over(600, &server, || benchmark("-k 0 -n 50 GET k"));
    causes.assert_names("connections", &load);
}

macro_rules! alone_and_beside_a_load {
    ($($scenario:ident),*) => {$(
        mod $scenario {
            use super::*;

            #[test]
            fn leads_on_an_old_build() {
                $scenario(OLD, Beside::Nothing);
            }

            #[test]
            fn is_seen_on_a_saturated_new_build() {
                $scenario(NEW, Beside::SaturatingReads);
            }
        }
    )*};
}

alone_and_beside_a_load!(mass_expiry, eviction, connection_churn, tls_churn);
