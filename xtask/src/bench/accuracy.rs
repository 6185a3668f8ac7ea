//! How well the ranking of a skewed load matches the load generator's own counts.

use std::time::Duration;

use hotkeys_tests::{
    Build, Client, Daemon, Server,
    load::{Load, Zipf, numbered},
};

use super::{markdown, median, pinned_server};

const KEYS: usize = 1_000_000;
const SESSION: Duration = Duration::from_secs(10);

struct Score {
    found: usize,
    /// Among the true top 10; 1 for a key that is not listed at all.
    worst_error: f64,
    /// The session's CPU time over that of `INFO commandstats`.
    cpu: f64,
    sample_ratio: u64,
}

pub fn measure() -> String {
    let server = pinned_server(Build::REDIS_8_6);
    numbered::fill(&mut server.client(), KEYS);
    let zipf = Zipf::new(KEYS, 0.99);
    let row = |(name, admin, ratio, runs): (&str, &mut Client, u32, usize)| {
        eprintln!("Zipf: {name}");
        let scores: Vec<Score> = (0..runs).map(|_| score(&server, admin, ratio, &zipf)).collect();
        let each = |show: &dyn Fn(&Score) -> String| {
            scores.iter().map(show).collect::<Vec<_>>().join(", ")
        };
        format!(
            "{name} | {:.0} | {} | {} | {:.2}",
            median(scores.iter().map(|score| score.sample_ratio as f64)),
            each(&|score| score.found.to_string()),
            each(&|score| format!("{:.1}", score.worst_error * 100.0)),
            median(scores.iter().map(|score| score.cpu)),
        )
    };
    let [default, tight] =
        [5, 1].map(|budget| Daemon::start(&server, &format!("--max-overhead {budget}")));
    let trackers = [
        ("hotkeys, --max-overhead 5", &mut default.client(), 1, 5),
        ("hotkeys, --max-overhead 1", &mut tight.client(), 1, 3),
        ("native, SAMPLE 100, scaled up", &mut server.client(), 100, 1),
    ];
    markdown(
        "Tracker | Sample ratio | Of the top 10, found | Worst error, % | CPU ÷ commandstats",
        trackers.map(row),
    )
}

fn score(server: &Server, admin: &mut Client, ratio: u32, zipf: &Zipf) -> Score {
    let mut client = server.client();
    client.run("CONFIG RESETSTAT");
    let (calls, results) = admin.track(&format!("SAMPLE {ratio}"), || generate(server, zipf));
    let mut truth: Vec<(usize, u64)> =
        calls.into_iter().map(|calls| calls * numbered::GET_BYTES).enumerate().collect();
    truth.sort_unstable_by_key(|&(_, bytes)| std::cmp::Reverse(bytes));
    let truth: Vec<(String, u64)> =
        truth[..10].iter().map(|&(key, bytes)| (numbered::name(key), bytes)).collect();

    let is_hot = |(key, _): &&(String, u64)| truth.iter().any(|(hot, _)| hot == key);
    let error = |(key, bytes): &(String, u64)| {
        (results.net(key) * u64::from(ratio)).abs_diff(*bytes) as f64 / *bytes as f64
    };
    Score {
        found: results.by_net().iter().take(10).filter(is_hot).count(),
        worst_error: truth.iter().map(error).fold(0.0, f64::max),
        cpu: results.number("all-commands-all-slots-us") as f64
            / client.command_micros("get") as f64,
        sample_ratio: results.number("sample-ratio"),
    }
}

/// Returns how often each key was read.
fn generate(server: &Server, zipf: &Zipf) -> Vec<u64> {
    let (mut calls, mut random) = (vec![0; KEYS], fastrand::Rng::new());
    let mut traffic = |out: &mut Vec<u8>| {
        let key = zipf.draw(&mut random);
        calls[key] += 1;
        numbered::write_get(out, key)
    };
    Load::connect(server.port, 50, 16).run_for(&mut traffic, SESSION);
    calls
}
