//! Reports of made-up charges.

use std::{sync::Arc, time::Duration};

use bytemuck::Zeroable;
use hotkeys_ebpf::abi::{Peer, Rule, family, flag};

use super::*;
use crate::{
    activity::Activity,
    drain::{Caller, Charge, Cost, Running, Subject},
    rank::tally::{Scope, Tally},
    sampling::Unsampled,
    server::commands::{Command, CommandTable, Effect},
};

struct Scene {
    tally: Tally,
    table: CommandTable,
    running: Option<Running>,
}

impl Scene {
    /// Ten seconds, of which the main thread ran for `busy_ms`.
    fn new(busy_ms: u64) -> Self {
        let scope =
            Scope { metrics: flag::CPU | flag::NET, only_selected_slots: false, capacity: 8192 };
        let mut table = CommandTable::default();
        for (name, spec_count) in
            [("get", 1), ("sort", 1), ("eval", 1), ("keys", 0), ("publish", 0)]
        {
            let rule = Rule { spec_count, ..Rule::zeroed() };
            table.insert(Command {
                name: name.into(),
                rule,
                effect: Effect::Read,
                incomplete: false,
            });
        }
        let mut tally = Tally::new(scope, Arc::new([]));
        tally.readings.server_cpu = Duration::from_millis(busy_ms);
        tally.readings.profile.0[Activity::Network as usize] = 90;
        Self { tally, table, running: None }
    }

    /// With 3 s of `GET` over a thousand keys.
    fn saturated() -> Self {
        let mut scene = Self::new(10_000);
        (0..1000).for_each(|key| scene.post(&format!("web get key:{key}"), [3000, 100_000, 3000]));
        scene
    }

    /// `line` is the client, the command and the keys.
    fn charge(&self, line: &str, [cpu_us, bytes_out, calls]: [u64; 3]) -> Charge {
        let mut words = line.split(' ');
        let caller = Caller { name: words.next().unwrap().as_bytes().into(), ..Caller::default() };
        let mut charge = Charge {
            cost: Cost { calls, cpu_ns: cpu_us * 1000, bytes_out, ..Cost::default() },
            flags: flag::CPU | flag::NET,
            caller: Some(caller.into()),
            ..Charge::default()
        };
        charge.origin.command = self.table.id_of(words.next().unwrap()).unwrap();
        charge.origin.peer =
            Peer { family: family::IPV4, port: 1, address: [7; 16], descriptor: 8 };
        words.for_each(|key| charge.keys.push(key.as_bytes()));
        Charge { key_count: charge.keys.len() as u32, ..charge }
    }

    fn post(&mut self, line: &str, amounts: [u64; 3]) {
        self.tally.post(&self.charge(line, amounts));
    }

    fn report(&mut self) -> Report {
        self.tally.rank_queued();
        let source = Source {
            tally: &self.tally,
            table: &self.table,
            node: "n",
            running: self.running.as_ref(),
        };
        let report = source.report("Redis", Duration::from_secs(10), None, 10);
        let sum: u64 = report.nodes[0].causes.iter().map(|cause| cause.cpu_us).sum();
        assert!(sum.abs_diff(report.nodes[0].server_cpu_us) < 20, "{:?}", report.nodes[0].causes);
        report
    }

    #[track_caller]
    fn assert_says(&mut self, phrases: &[&str]) {
        let summary = self.report().summary;
        assert!(phrases.iter().all(|phrase| summary.contains(phrase)), "{summary}");
        assert!(summary.matches(". ").count() <= 2, "{summary}");
    }

    fn cause(&mut self, name: &str) -> u64 {
        self.report().nodes[0].causes.iter().find(|it| it.name == name).map_or(0, |it| it.cpu_us)
    }
}

#[test]
fn plain_load_is_blamed_on_no_key() {
    let mut scene = Scene::saturated();
    scene.post("web get key:stalled", [40_000, 30, 1]);
    scene.assert_says(&[
        "100% busy",
        "70% of its main thread's time goes to network",
        "family key:*",
        "no single key",
    ]);
    assert_eq!(scene.cause("other keys"), 991 * 3000);
}

#[test]
fn what_stands_out_beside_plain_load_is_named() {
    let mut scene = Scene::saturated();
    scene.post("worker sort queue", [50_000, 100, 12]);
    scene.post("web get big", [100, 80_000_000, 10]);
    scene.assert_says(&[
        "key queue (sort from worker, 4.17ms a call)",
        "key big moves 8.00MB",
        "split",
    ]);

    let mut scene = Scene::saturated();
    let subject = Subject::Pattern(b"cart:*"[..].into());
    scene.tally.post(&Charge { subject, ..scene.charge("cron keys", [2_000_000, 100, 200]) });
    scene.assert_says(&[
        "20% of its time goes to command keys (matching cart:* from cron",
        "no single key",
        "SCAN",
    ]);

    let mut scene = Scene::saturated();
    let subject = Subject::Channel(b"room"[..].into());
    scene.tally.post(&Charge { subject, ..scene.charge("chat publish", [500_000, 100, 9000]) });
    scene.assert_says(&["channel room (from chat)", "subscribers"]);
    assert_eq!([scene.cause("room"), scene.cause("publish")], [500_000, 0]);
}

#[test]
fn without_a_clock_the_servers_counters_tell_of_expiry_and_connections() {
    let mut scene = Scene::saturated();
    let readings = &mut scene.tally.readings;
    readings.profile = Default::default();
    readings.statistics.expiry_ms = 600;
    (readings.statistics.expired_keys, readings.statistics.connections) = (500_000, 9000);
    let mut newcomer = scene.charge("web get key:1", [0, 0, 1]);
    newcomer.origin.client = 5;
    scene.tally.post(&newcomer);
    scene.assert_says(&[
        "expiry (50.0k keys a second)",
        "connections (900 a second, mostly from 7.7.7.7)",
    ]);
    assert_eq!([scene.cause("expiry"), scene.cause("other")], [600_000, 6_400_000]);
}

#[test]
fn an_idle_server_is_called_idle_and_its_only_key_is_not_blamed() {
    let mut scene = Scene::new(20);
    scene.post("web get innocent", [300, 3000, 100]);
    assert_eq!(
        scene.report().summary,
        "The server is idle: its main thread works 0.2% of the time."
    );
}

#[test]
fn wall_time_beyond_the_threads_cpu_is_scaled_down() {
    let mut scene = Scene::new(1000);
    scene.post("web sort a", [3_000_000, 1, 1]);
    scene.post("web keys", [1_000_000, 1, 1]);
    assert_eq!(
        [scene.cause("a"), scene.cause("keys"), scene.cause("network")],
        [750_000, 250_000, 0]
    );
}

#[test]
fn what_no_sample_stands_for_goes_to_its_command_and_to_no_key() {
    let mut scene = Scene::new(1000);
    scene.post("web sort a", [100, 10, 1]);
    scene.post("web get b", [100, 10, 1]);
    for name in ["sort", "keys"] {
        let rest = Unsampled { calls: 2, cpu_ns: 5_000_000 };
        scene.tally.readings.unsampled.insert(scene.table.id_of(name).unwrap(), rest);
    }
    assert_eq!(["a", "other keys", "keys"].map(|name| scene.cause(name)), [100, 5000, 5000]);
    let report = scene.report();
    let facts = |row: &Row| (row.amounts.calls, row.error.cpu_us, row.incomplete);
    assert_eq!(report.keys.iter().map(facts).collect::<Vec<_>>(), [(1, 5000, true), (1, 0, false)]);
    assert_eq!(
        report.commands.iter().map(facts).collect::<Vec<_>>(),
        [(3, 1, true), (2, 1, true), (1, 0, false)]
    );

    scene.tally.readings.discrepancy = Some("bytes".into());
    assert!(scene.report().keys.iter().all(|key| key.incomplete && key.error.bytes > 0));
}

#[test]
fn a_command_that_has_not_ended_is_a_cause() {
    let mut scene = Scene::new(9000);
    let charge = Charge { script: Some(b"abc"[..].into()), ..scene.charge("job eval q", [0; 3]) };
    scene.running = Some(Running { charge, elapsed: Duration::from_secs(60) });
    scene.assert_says(&["stuck in eval of script abc on key q from job, for 60.0s", "SCRIPT KILL"]);
    assert_eq!(scene.cause("q"), 9_000_000);
}
