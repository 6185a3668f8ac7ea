//! What each way of tracking costs a saturated server.

use std::{
    io::{self, Write},
    net::{Shutdown, TcpStream},
    thread,
    time::Duration,
};

use hotkeys_tests::{
    Build, Daemon, Server,
    load::{Load, Outcome, Traffic, numbered},
};

use super::{markdown, median, pinned_server, quantile};

const KEYS: usize = 10_000;
const CONNECTIONS: usize = 50;
const MGET_WIDTH: usize = 100;
/// The machine's speed drifts from second to second, so many short runs beat few long ones.
const RUN: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
pub enum Workload {
    Get,
    Set,
    Mget,
    Script,
}

impl Workload {
    pub const OTHERS: [Self; 3] = [Self::Set, Self::Mget, Self::Script];

    fn name(self) -> &'static str {
        ["GET", "SET", "MGET of 100", "script"][self as usize]
    }

    fn traffic(self, server: &Server) -> impl Traffic + use<> {
        let sha = server
            .client()
            .call(&["SCRIPT", "LOAD", "return redis.call('GET', KEYS[1])"])
            .value
            .text();
        let (head, keys, tail, reply) = match self {
            Self::Get => ("*2\r\n$3\r\nGET\r\n".into(), 1, String::new(), numbered::VALUE_REPLY),
            Self::Set => (
                "*3\r\n$3\r\nSET\r\n".into(),
                1,
                format!("$100\r\n{}\r\n", "v".repeat(100)),
                "+OK\r\n".len(),
            ),
            Self::Mget => {
                let reply = format!("*{MGET_WIDTH}\r\n").len() + MGET_WIDTH * numbered::VALUE_REPLY;
                (format!("*{}\r\n$4\r\nMGET\r\n", MGET_WIDTH + 1), MGET_WIDTH, String::new(), reply)
            }
            Self::Script => (
                format!("*4\r\n$7\r\nEVALSHA\r\n$40\r\n{sha}\r\n$1\r\n1\r\n"),
                1,
                String::new(),
                numbered::VALUE_REPLY,
            ),
        };
        let mut random = fastrand::Rng::with_seed(1);
        move |out: &mut Vec<u8>| {
            out.extend_from_slice(head.as_bytes());
            (0..keys).for_each(|_| numbered::write_key(out, random.usize(..KEYS)));
            out.extend_from_slice(tail.as_bytes());
            reply
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Measured like the others, so its ratio shows the noise.
    Untracked,
    Ours {
        sample: u32,
    },
    /// A watch with this budget in percent, as `report` and `top` have.
    Budget(u32),
    Native {
        sample: u32,
    },
    Monitor,
}

impl Mode {
    const ALL: [Self; 8] = [
        Self::Untracked,
        Self::Ours { sample: 1 },
        Self::Ours { sample: 100 },
        Self::Budget(5),
        Self::Budget(1),
        Self::Native { sample: 1 },
        Self::Native { sample: 100 },
        Self::Monitor,
    ];

    /// Lets sampling settle, and begins the run anywhere between two windows.
    fn warm_up(self) -> Duration {
        let samples = matches!(self, Self::Budget(_) | Self::Ours { sample: 2.. });
        Duration::from_millis(if samples { fastrand::u64(250..400) } else { 20 })
    }

    pub fn name(self) -> String {
        match self {
            Self::Untracked => "not tracking".into(),
            Self::Ours { sample } => format!("hotkeys, SAMPLE {sample}"),
            Self::Budget(percent) => format!("hotkeys, --max-overhead {percent}"),
            Self::Native { sample } => format!("native, SAMPLE {sample}"),
            Self::Monitor => "MONITOR".into(),
        }
    }
}

struct Stand {
    daemon: Daemon,
    server: Server,
}

#[derive(Clone, Copy)]
struct Run {
    cpu_micros: f64,
    per_second: f64,
    /// p50, p99 and p99.9, in milliseconds.
    latency: [f64; 3],
}

pub struct Cell {
    server: &'static str,
    workload: Workload,
    pipeline: usize,
    mode: Mode,
    runs: Vec<Run>,
    /// Each run's CPU per command, over the mean of the untracked runs just before and after it.
    ratios: Vec<f64>,
    /// The same for its p99 latency.
    latency_ratios: Vec<f64>,
}

impl Cell {
    pub fn ratio(&self) -> f64 {
        median(self.ratios.iter().copied())
    }
}

pub fn measure(workloads: &[Workload], rounds: usize) -> Vec<Cell> {
    let mut cells = Vec::new();
    for (name, build, modes) in
        [("8.6", Build::REDIS_8_6, &Mode::ALL[..]), ("7.0", Build::DEBIAN, &Mode::ALL[..5])]
    {
        let server = pinned_server(build);
        numbered::fill(&mut server.client(), KEYS);
        let stand = Stand { daemon: Daemon::start(&server, ""), server };
        for (&workload, pipeline) in
            workloads.iter().flat_map(|workload| [(workload, 16), (workload, 1)])
        {
            eprintln!("Redis {name}, {}, pipeline {pipeline}", workload.name());
            let new_cell = |&mode| Cell {
                server: name,
                workload,
                pipeline,
                mode,
                runs: Vec::new(),
                ratios: Vec::new(),
                latency_ratios: Vec::new(),
            };
            let mut group: Vec<Cell> = modes.iter().map(new_cell).collect();
            stand.interleave(&mut group, rounds);
            cells.extend(group);
        }
    }
    cells
}

impl Stand {
    fn interleave(&self, group: &mut [Cell], rounds: usize) {
        let mut load = Load::connect(self.server.port, CONNECTIONS, group[0].pipeline);
        let mut traffic = group[0].workload.traffic(&self.server);
        let mut run = |mode: Mode| {
            self.tracking(mode, || {
                load.run_for(&mut traffic, mode.warm_up());
                let before = self.server.child.cpu_time();
                let outcome = load.run_for(&mut traffic, RUN);
                summarize(&outcome, self.server.child.cpu_time() - before)
            })
        };
        let mut order: Vec<usize> = (0..group.len()).collect();
        let mut before = run(Mode::Untracked);
        for _ in 0..rounds {
            fastrand::shuffle(&mut order);
            for &index in &order {
                let cell = &mut group[index];
                let (tracked, after) = (run(cell.mode), run(Mode::Untracked));
                cell.ratios.push(2.0 * tracked.cpu_micros / (before.cpu_micros + after.cpu_micros));
                cell.latency_ratios
                    .push(2.0 * tracked.latency[1] / (before.latency[1] + after.latency[1]));
                cell.runs.push(tracked);
                before = after;
            }
        }
    }

    fn tracking(&self, mode: Mode, work: impl FnOnce() -> Run) -> Run {
        let (mut admin, sample) = match mode {
            Mode::Untracked => return work(),
            Mode::Monitor => return self.monitoring(work),
            Mode::Ours { sample } => (self.daemon.client(), sample),
            Mode::Budget(percent) => return self.watching(percent, work),
            Mode::Native { sample } => (self.server.client(), sample),
        };
        admin.run(&format!("HOTKEYS START METRICS 2 CPU NET SAMPLE {sample}"));
        let run = work();
        admin.run("HOTKEYS STOP");
        run
    }

    fn watching(&self, percent: u32, work: impl FnOnce() -> Run) -> Run {
        let mut watcher = self.daemon.client();
        watcher.run(&format!("HOTKEYS WATCH START {percent}"));
        let run = work();
        watcher.run("HOTKEYS WATCH STOP");
        // It is answered once the probes are out.
        watcher.run("INFO probes");
        run
    }

    fn monitoring(&self, work: impl FnOnce() -> Run) -> Run {
        let monitor =
            TcpStream::connect(("127.0.0.1", self.server.port)).expect("the server listens");
        (&monitor).write_all(b"MONITOR\r\n").expect("the server reads");
        thread::scope(|scope| {
            scope.spawn(|| {
                io::copy(&mut io::BufReader::with_capacity(1 << 20, &monitor), &mut io::sink())
            });
            let run = work();
            monitor.shutdown(Shutdown::Both).expect("the socket is open");
            run
        })
    }
}

fn summarize(outcome: &Outcome, cpu: Duration) -> Run {
    let millis = || outcome.latencies.iter().map(|latency| latency.as_secs_f64() * 1e3);
    Run {
        cpu_micros: cpu.as_secs_f64() * 1e6 / outcome.commands as f64,
        per_second: outcome.commands as f64 / outcome.elapsed.as_secs_f64(),
        latency: [0.5, 0.99, 0.999].map(|share| quantile(millis(), share)),
    }
}

pub fn table(cells: &[Cell]) -> String {
    let row = |cell: &Cell| {
        let typical = |value: &dyn Fn(&Run) -> f64| median(cell.runs.iter().map(value));
        let [low, high] = [0.25, 0.75].map(|share| quantile(cell.ratios.iter().copied(), share));
        let [p50, p99, p999] = [0, 1, 2].map(|index| typical(&|run| run.latency[index]));
        format!(
            "{} | {} | {} | {} | **{:.2}** | {low:.2}–{high:.2} | {:.2} | {:.0} | {p50:.2} | {p99:.2} | {p999:.2}",
            cell.server,
            cell.workload.name(),
            cell.pipeline,
            cell.mode.name(),
            cell.ratio(),
            typical(&|run| run.cpu_micros),
            typical(&|run| run.per_second) / 1000.0,
        )
    };
    let heading = "Redis | Command | Pipeline | Mode | CPU ratio | Quartiles | CPU, µs | 1,000/s | p50, ms | p99, ms | p99.9, ms";
    markdown(heading, cells.iter().map(row))
}

/// A row for each mode, and a column for each server and pipeline.
pub fn summary(cells: &[Cell]) -> String {
    let groups: Vec<&[Cell]> =
        cells.chunk_by(|a, b| (a.server, a.pipeline) == (b.server, b.pipeline)).collect();
    let titles = groups
        .iter()
        .map(|group| format!("Redis {}, pipeline {}", group[0].server, group[0].pipeline));
    let row = |mode: Mode| {
        let figures = groups.iter().map(|group| {
            let cell = group.iter().find(|cell| cell.mode == mode);
            cell.map_or(String::new(), |cell| {
                format!("**{:.2}** / {:.2}", cell.ratio(), median(cell.latency_ratios.clone()))
            })
        });
        std::iter::once(mode.name()).chain(figures).collect::<Vec<_>>().join(" | ")
    };
    let heading: Vec<String> =
        std::iter::once("**CPU** / p99 latency".into()).chain(titles).collect();
    markdown(&heading.join(" | "), Mode::ALL.map(row))
}
