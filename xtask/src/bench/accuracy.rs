//! How well the rankings match the load generator's own counts.

use std::{
    thread,
    time::{Duration, Instant},
};

use hotkeys_tests::{
    Build, Client, Daemon, Server, encode,
    load::{Load, Zipf, numbered},
};

use super::{markdown, median, pinned_server};

const KEYS: usize = 1_000_000;
const SESSION: Duration = Duration::from_secs(10);
const PERIOD: Duration = Duration::from_millis(100);
const BURST: Duration = Duration::from_millis(20);
const SLOW_EVERY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
enum Scenario {
    Steady,
    /// Saturated for a fifth of each period; in between, a trickle that favours other keys.
    Bursts,
    /// Steady, with a `SORT` of several milliseconds five times a second.
    RareSlow,
}

struct Score {
    found: usize,
    /// Among the true top 10; 1 for a key that is not listed at all.
    worst_error: f64,
    /// The session's CPU time over that of `INFO commandstats`: all of it, and the slow key's.
    cpu: f64,
    slow_cpu: f64,
    slow_mark: &'static str,
    sample_ratio: u64,
}

pub fn measure() -> String {
    let server = pinned_server(Build::REDIS_8_6);
    let mut client = server.client();
    numbered::fill(&mut client, KEYS);
    client.pipeline(
        (0..20_000).map(|item| encode(&["RPUSH", "slow", &(item * 7919 % 20_011).to_string()])),
    );
    let (plain, budgeted) =
        (Daemon::start(&server, ""), Daemon::start(&server, "--max-overhead 5"));
    let zipf = Zipf::new(KEYS, 0.99);

    let mut rows = Vec::new();
    for (name, scenario) in [
        ("steady", Scenario::Steady),
        ("bursts", Scenario::Bursts),
        ("rare slow command", Scenario::RareSlow),
    ] {
        for (tracker, mut admin, runs) in [
            ("hotkeys, --max-overhead 5", budgeted.client(), 5),
            ("hotkeys, SAMPLE 1", plain.client(), 1),
            ("native, SAMPLE 1", server.client(), 1),
        ] {
            eprintln!("{name}: {tracker}");
            let scores: Vec<Score> =
                (0..runs).map(|_| score(&server, &mut admin, scenario, &zipf)).collect();
            let each = |show: &dyn Fn(&Score) -> String| {
                scores.iter().map(show).collect::<Vec<_>>().join(", ")
            };
            let slow = each(&|score| format!("{:.2}{}", score.slow_cpu, score.slow_mark));
            rows.push(format!(
                "{name} | {tracker} | {:.0} | {} | {} | {:.2} | {}",
                median(scores.iter().map(|score| score.sample_ratio as f64)),
                each(&|score| score.found.to_string()),
                each(&|score| format!("{:.1}", score.worst_error * 100.0)),
                median(scores.iter().map(|score| score.cpu)),
                if scenario == Scenario::RareSlow { slow } else { String::new() },
            ));
        }
    }
    markdown(
        "Load | Tracker | Sample ratio | Of the top 10, found | Worst error, % | CPU ÷ commandstats | Slow key's CPU ÷ commandstats",
        rows,
    )
}

fn score(server: &Server, admin: &mut Client, scenario: Scenario, zipf: &Zipf) -> Score {
    let mut client = server.client();
    client.run("CONFIG RESETSTAT");
    let (calls, results) = admin.track("", || generate(server, scenario, zipf));
    let mut truth: Vec<(usize, u64)> =
        calls.into_iter().map(|calls| calls * numbered::GET_BYTES).enumerate().collect();
    truth.sort_unstable_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
    let truth: Vec<(String, u64)> =
        truth[..10].iter().map(|&(key, bytes)| (numbered::name(key), bytes)).collect();

    let listed = results.by_net();
    let (get, sort) = (client.command_micros("get"), client.command_micros("sort"));
    let errors =
        truth.iter().map(|(key, bytes)| results.net(key).abs_diff(*bytes) as f64 / *bytes as f64);
    Score {
        found: listed
            .iter()
            .take(10)
            .filter(|(key, _)| truth.iter().any(|(hot, _)| hot == key))
            .count(),
        worst_error: errors.fold(0.0, f64::max),
        cpu: results.number("all-commands-all-slots-us") as f64 / (get + sort) as f64,
        slow_cpu: results.cpu("slow") as f64 / sort.max(1) as f64,
        slow_mark: match results.by_cpu().first() {
            Some((key, _)) if key == "slow" => "",
            _ if admin.try_info("missed_command").is_some_and(|command| command == "sort") => "†",
            _ => "‡",
        },
        sample_ratio: results.number("sample-ratio"),
    }
}

/// Returns how often each key was read.
fn generate(server: &Server, scenario: Scenario, zipf: &Zipf) -> Vec<u64> {
    let mut calls = vec![0; KEYS];
    let mut random = fastrand::Rng::new();
    let (mut flood, mut trickle) =
        (Load::connect(server.port, 50, 16), Load::connect(server.port, 1, 16));
    let started = Instant::now();
    let mut next_slow = SLOW_EVERY;
    while started.elapsed() < SESSION {
        let in_period =
            Duration::from_nanos((started.elapsed().as_nanos() % PERIOD.as_nanos()) as u64);
        let is_lull = scenario == Scenario::Bursts && in_period >= BURST;
        let mut traffic = |out: &mut Vec<u8>| {
            if scenario == Scenario::RareSlow
                && random.u8(..) == 0
                && started.elapsed() >= next_slow
            {
                next_slow += SLOW_EVERY;
                out.extend(encode(&["SORT", "slow", "LIMIT", "0", "0"]));
                return "*0\r\n".len();
            }
            let key = (zipf.draw(&mut random) + if is_lull { KEYS / 2 } else { 0 }) % KEYS;
            calls[key] += 1;
            numbered::write_get(out, key)
        };
        if is_lull {
            let mut once = true;
            trickle.run(&mut traffic, || std::mem::take(&mut once));
            thread::sleep(Duration::from_micros(500));
        } else {
            flood.run_for(
                &mut traffic,
                if scenario == Scenario::Bursts { BURST - in_period } else { SESSION },
            );
        }
    }
    calls
}
