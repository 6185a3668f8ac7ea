//! Tests of the pacer and the estimator together, on a simulated server. `HOTKEYS_SEEDS` sets how
//! many seeds each load gets.

mod load;
mod server;

use self::{
    load::{Load, Rhythm::*, Stream},
    server::{Outcome, Simulation},
};
use super::pacer::Goal;
use crate::rank::Metric;

const DEFAULT: Goal = Goal { sample_ratio: 1, budget: Some(0.05) };
const TIGHT: Goal = Goal { sample_ratio: 1, budget: Some(0.01) };
const ONE_IN_100: Goal = Goal { sample_ratio: 100, budget: None };
const SECONDS: f64 = 1.8;

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("HOTKEYS_SEEDS").map_or(2, |count| count.parse().expect("a number of seeds"))
}

fn simulate(goal: Goal, streams: &[Stream], seed: u64) -> Outcome {
    Simulation::new(goal, seed).run(Load::new(streams.to_vec(), seed), SECONDS)
}

fn busy() -> Stream {
    Stream::new(Saturating, "get", "key").over_keys(1000).taking(3e-6)
}

fn innocent() -> Stream {
    Stream::new(Steady(200.0), "get", "innocent")
}

fn burst(command: &'static str) -> Stream {
    Stream::new(Bursts(10_000, 0.3), command, "culprit")
}

fn sort() -> Stream {
    Stream::new(Bursts(1, 0.3), "sort", "culprit").taking(4e-3)
}

fn script() -> Stream {
    Stream::new(Bursts(1, 0.3), "eval", "culprit").running(10_000)
}

impl Outcome {
    /// The estimate over the truth.
    fn ratio(&self, key: &str, metric: Metric) -> f64 {
        let rows = self.tally.keys.top(metric, usize::MAX);
        let found = rows.iter().find(|row| row.name[..] == *key.as_bytes());
        found.map_or(0, |row| metric.of(&row.cost)) as f64 / metric.of(&self.truth[key]) as f64
    }
}

#[test]
fn the_culprit_gets_its_own_and_no_more() {
    let slow_get = Stream::new(Bursts(1, 0.3), "get", "culprit").taking(4e-3);
    let barely_slow = Stream::new(Steady(2000.0), "get", "culprit").taking(1.5e-4);
    let same_as_inner = Stream::new(Steady(200.0), "hget", "innocent");
    for (name, metric, streams) in [
        ("slow command", Metric::Cpu, [busy(), sort()]),
        ("slow run of a fast command", Metric::Cpu, [busy(), slow_get]),
        ("runs that end as a look wakes", Metric::Cpu, [busy(), barely_slow]),
        ("burst", Metric::Calls, [innocent(), burst("incr")]),
        ("burst on a busy server", Metric::Calls, [busy(), burst("incr")]),
        ("burst of the same command", Metric::Calls, [innocent(), burst("get")]),
        ("script", Metric::Cpu, [same_as_inner, script()]),
        ("script on a busy server", Metric::Cpu, [busy(), script()]),
    ] {
        for goal in [DEFAULT, ONE_IN_100] {
            let is_wrong = |&seed: &u64| {
                let outcome = simulate(goal, &streams, seed);
                let innocent = outcome
                    .truth
                    .contains_key("innocent")
                    .then(|| outcome.ratio("innocent", Metric::Calls));
                let ratios = [outcome.ratio("culprit", metric), innocent.unwrap_or(1.0)];
                ratios.iter().any(|ratio| !(0.75..=1.25).contains(ratio))
            };
            let wrong = seeds().filter(is_wrong).count();
            assert!(wrong * 20 <= seeds().count(), "{name}, {goal:?}: {wrong} runs were wrong");
        }
    }
}

#[test]
fn errors_cover_the_truth_and_no_estimate_exceeds_the_servers_totals() {
    let costly = || Stream::new(Steady(150.0), "sort", "list").taking(1.2e-4);
    let moderate = || Stream::new(Steady(40_000.0), "get", "key").over_keys(1000);
    for (name, streams) in [
        ("saturated", vec![busy()]),
        ("steady", vec![moderate()]),
        (
            "bursty",
            vec![
                innocent(),
                burst("get").over_keys(20),
                Stream::new(Bursts(700, 0.07), "incr", "n").over_keys(5),
            ],
        ),
        ("bursty beside steady", vec![moderate(), burst("get")]),
        (
            "periodic",
            vec![
                Stream::new(Bursts(300, 0.01), "get", "a").over_keys(9),
                Stream::new(Bursts(50, 0.001), "get", "b").over_keys(9),
            ],
        ),
        ("heavy-tailed", vec![busy().heavy_tailed(), sort().over_keys(3), script()]),
        ("costly, of one key", vec![busy().over_keys(3), costly()]),
        ("costly, of a few keys", vec![busy().over_keys(3), costly().over_keys(4)]),
        (
            "short scripts",
            vec![moderate(), Stream::new(Steady(2000.0), "eval", "job").over_keys(5).running(40)],
        ),
    ] {
        let (mut covered, mut rows) = (0, 0);
        for (seed, goal) in seeds().flat_map(|seed| [DEFAULT, TIGHT].map(|goal| (seed, goal))) {
            let Outcome { tally, truth, timers, .. } = simulate(goal, &streams, seed);
            for metric in Metric::ALL {
                for row in tally.keys.top(metric, 10) {
                    let truth = metric.of(&truth[str::from_utf8(&row.name).unwrap()]);
                    covered += u32::from(metric.of(&row.cost).abs_diff(truth) <= row.error(metric));
                    rows += 1;
                }
            }
            let total = |of: fn(&super::Timer) -> u64| timers.iter().flatten().map(of).sum::<u64>();
            assert!(
                tally.totals.charged.calls <= truth.values().map(|cost| cost.calls).sum(),
                "{name}, {seed}"
            );
            assert!(tally.totals.charged.cpu_ns <= total(|timer| timer.cpu_ns), "{name}, {seed}");
            assert_eq!(tally.readings.discrepancy, None);
        }
        assert!(covered * 10 >= rows * 9, "{name}: {covered} of {rows}");
    }
}

#[test]
fn a_burst_that_no_window_meets_is_unsampled_and_not_given_to_the_steady_keys() {
    for seed in seeds() {
        let mut simulation = Simulation::new(DEFAULT, seed);
        // Arming outlasts a burst, and the steady load keeps the probes from waiting for one.
        simulation.arming_time = 0.03;
        let streams = vec![
            Stream::new(Steady(20_000.0), "get", "steady"),
            Stream::new(Bursts(5000, 0.4), "get", "culprit"),
        ];
        let outcome = simulation.run(Load::new(streams, seed), SECONDS);
        let steady = outcome.ratio("steady", Metric::Calls);
        let all: u64 = outcome.truth.values().map(|cost| cost.calls).sum();
        let accounted =
            outcome.tally.totals.charged.calls + outcome.tally.readings.unsampled_commands();
        assert!(steady < 1.25 && accounted.abs_diff(all) < 10, "{steady}, {accounted} of {all}");
    }
}

#[test]
fn the_budget_holds_and_windows_are_rare_where_arming_is_slow() {
    for (goal, share) in [(DEFAULT, 0.05), (TIGHT, 0.01)] {
        let overhead = |streams: &[Stream]| simulate(goal, streams, 1).overhead / share;
        assert!((0.6..1.0).contains(&overhead(&[busy()])));
        assert!(
            overhead(&[innocent(), burst("incr")]) < 1.0 && overhead(&[innocent(), script()]) < 1.0
        );
    }
    let mut slow = Simulation::new(DEFAULT, 1);
    slow.arming_time = 0.01;
    let Outcome { overhead, windows, .. } = slow.run(Load::new(vec![busy()], 1), 2.0 * SECONDS);
    assert!(overhead < 0.05 && (10..100).contains(&windows), "{overhead}, {windows}");
}

#[test]
fn a_ratio_sets_the_share_of_commands_that_is_probed() {
    let ratio =
        simulate(Goal { sample_ratio: 10, budget: None }, &[busy()], 1).tally.sample_ratio();
    assert!((9.0..11.0).contains(&ratio), "{ratio}");
}
