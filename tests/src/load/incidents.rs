//! Small versions of the loads that operators report, each with the truth from outside the product.

use std::{
    thread,
    time::{Duration, Instant},
};

use super::{Background, numbered};
use crate::{Client, Server, encode};

const BUSY_KEYS: usize = 10_000;
const BURST: usize = 10_000;
const LOOP: &str = "for i = 1, 10000 do redis.call('hget', KEYS[1], 'f') end";
const SORTING_SCRIPT: &str = "return redis.call('sort', 'culprit', 'limit', 0, 1)";
const INNOCENT_PERIOD: Duration = Duration::from_millis(5);

/// In each, the key `culprit` is the cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Incident {
    HotKey,
    SlowSort,
    HugeDelete,
    LargeReply,
    PipelinedBurst,
    Transaction,
    LoopingScript,
    SortInTransaction,
    SortInScript,
    /// The command that the busy server runs all the time, on a value that makes it slow.
    SlowRead,
    LargeRequest,
    /// Among small commands, in a pipeline and in a transaction by turns.
    LargeReplyInPipeline,
    /// The server is saturated without pipelines, so that it makes two system calls a command.
    LargeReplyAmidSingleReads,
    /// Of the command that the innocent key gets too.
    BurstOfReads,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Cpu,
    Bytes,
    Calls,
}

impl Measure {
    /// Its name in the JSON report.
    pub fn field(self) -> &'static str {
        ["cpu_us", "bytes", "calls"][self as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Truth {
    pub measure: Measure,
    /// The culprit's, with time in microseconds.
    pub amount: u64,
    /// Those of the key `innocent`, which is read steadily unless the server is busy.
    pub innocent_calls: u64,
}

impl Incident {
    /// From one burst or slow command to the next.
    pub const PERIOD: Duration = Duration::from_millis(300);
    pub const REPORTED: [Self; 7] = [
        Self::HotKey,
        Self::SlowSort,
        Self::HugeDelete,
        Self::LargeReply,
        Self::PipelinedBurst,
        Self::Transaction,
        Self::LoopingScript,
    ];

    pub fn is_on_a_busy_server(self) -> bool {
        !matches!(
            self,
            Self::PipelinedBurst | Self::Transaction | Self::LoopingScript | Self::BurstOfReads
        )
    }

    /// Makes the keys, and starts any load that is to be there before tracking is.
    pub fn prepare(self, server: &Server) -> Option<Background> {
        let mut client = server.client();
        if self == Self::HugeDelete {
            // Valkey would free a large key on another thread.
            client.run("CONFIG SET lazyfree-lazy-user-del no");
        }
        client.run("DEL culprit");
        let mut fill = |script: &str| drop(client.call(&["EVAL", script, "1", "culprit"]));
        match self {
            Self::SlowSort | Self::SortInTransaction | Self::SortInScript => {
                fill("for i = 1, 30000 do redis.call('rpush', KEYS[1], i * 7919 % 30011) end");
            }
            Self::HugeDelete => fill(
                "for i = 1, 1000 do local members = {} for j = 1, 1000 do members[j] = 'm' .. i * 1000 + j end \
                 redis.call('sadd', KEYS[1], unpack(members)) end",
            ),
            Self::LargeReply => fill("redis.call('set', KEYS[1], string.rep('v', 8000000))"),
            // Too quick to copy for a look to see.
            Self::LargeReplyInPipeline | Self::LargeReplyAmidSingleReads => {
                fill("redis.call('set', KEYS[1], string.rep('v', 400000))")
            }
            Self::SlowRead => fill("redis.call('setbit', KEYS[1], 8 * 40000000, 1)"),
            Self::LoopingScript => fill("redis.call('hset', KEYS[1], 'f', 'v')"),
            _ => {}
        }
        self.is_on_a_busy_server().then(|| {
            numbered::fill(&mut client, BUSY_KEYS);
            if self != Self::SlowRead {
                let pipeline = if self == Self::LargeReplyAmidSingleReads { 1 } else { 16 };
                return Background::reads(server.port, BUSY_KEYS, pipeline);
            }
            let mut random = fastrand::Rng::with_seed(1);
            Background::start(
                super::Load::connect(server.port, 20, 16),
                move |out: &mut Vec<u8>| {
                    out.extend_from_slice(b"*2\r\n$8\r\nBITCOUNT\r\n");
                    numbered::write_key(out, random.usize(..BUSY_KEYS));
                    ":500\r\n".len()
                },
            )
        })
    }

    pub fn run(self, server: &Server, length: Duration) -> Truth {
        let (mut client, mut innocent) = (server.client(), server.client());
        let deadline = Instant::now() + length;
        thread::scope(|scope| {
            let steady = scope.spawn(|| {
                let read = || u64::from(innocent.run("GET innocent").bytes > 0);
                if self.is_on_a_busy_server() { 0 } else { every(INNOCENT_PERIOD, deadline, read) }
            });
            let (measure, amount) = self.cause(&mut client, deadline);
            Truth { measure, amount, innocent_calls: steady.join().unwrap() }
        })
    }

    fn cause(self, client: &mut Client, deadline: Instant) -> (Measure, u64) {
        let period = Self::PERIOD;
        let timed = |client: &mut Client, command: &str, once: &mut dyn FnMut(&mut Client)| {
            let before = client.command_micros(command);
            every(period, deadline, || {
                once(client);
                0
            });
            (Measure::Cpu, client.command_micros(command) - before)
        };
        let burst = |client: &mut Client, opening: &[&str], command: &str, closing: &[&str]| {
            let lines = [opening, &vec![command; BURST], closing].concat();
            let requests = lines.iter().map(|line| encode(&line.split(' ').collect::<Vec<_>>()));
            let requests: Vec<u8> = requests.flatten().collect();
            let once = || {
                client.send_raw(&requests);
                lines.iter().for_each(|_| drop(client.receive()));
                BURST as u64
            };
            (Measure::Calls, every(period, deadline, once))
        };
        let transfers = |client: &mut Client, request: Vec<u8>| {
            (Measure::Bytes, every(period * 4 / 3, deadline, || client.exchange(&request).bytes))
        };
        match self {
            Self::HotKey => {
                let batch = || client.pipeline(vec![encode(&["GET", "culprit"]); 16]).iter().sum();
                (Measure::Bytes, every(Duration::ZERO, deadline, batch))
            }
            Self::SlowSort => {
                timed(client, "sort", &mut |client| drop(client.run("SORT culprit LIMIT 0 1")))
            }
            Self::SortInTransaction => timed(client, "sort", &mut |client| {
                let sent = client.send(["MULTI", "GET other", "SORT culprit LIMIT 0 1", "EXEC"]);
                sent.iter().for_each(|_| drop(client.receive()));
            }),
            Self::SortInScript => timed(client, "eval", &mut |client| {
                client.call(&["EVAL", SORTING_SCRIPT, "2", "declared", "unused"]);
            }),
            Self::LoopingScript => timed(client, "eval", &mut |client| {
                drop(client.call(&["EVAL", LOOP, "1", "culprit"]))
            }),
            Self::HugeDelete => timed(client, "del", &mut |client| {
                thread::sleep(period);
                client.run("DEL culprit");
                thread::sleep(deadline.saturating_duration_since(Instant::now()));
            }),
            Self::SlowRead => (Measure::Cpu, slow_log_of_reads(client, period, deadline)),
            Self::LargeReply | Self::LargeReplyAmidSingleReads => {
                transfers(client, encode(&["GET", "culprit"]))
            }
            Self::LargeRequest => {
                transfers(client, encode(&["SET", "culprit", &"v".repeat(2_000_000)]))
            }
            Self::LargeReplyInPipeline => {
                let lines = ["MULTI", "INCR reads", "GET key:00000001", "GET culprit", "EXEC"];
                let requests = lines.map(|line| encode(&line.split(' ').collect::<Vec<_>>()));
                let mut turns = [&requests[1..4], &requests[..]].into_iter().cycle();
                // The small commands' bytes are a thousandth of these.
                let once = || client.pipeline(turns.next().unwrap().to_vec()).iter().sum();
                (Measure::Bytes, every(period / 2, deadline, once))
            }
            Self::PipelinedBurst => burst(client, &[], "INCR culprit", &[]),
            Self::BurstOfReads => burst(client, &[], "GET culprit", &[]),
            Self::Transaction => burst(client, &["MULTI"], "INCR culprit", &["EXEC"]),
        }
    }
}

/// The command's own timer holds the fast runs too, so only the slow log tells the culprit's time.
fn slow_log_of_reads(client: &mut Client, period: Duration, deadline: Instant) -> u64 {
    client.run("CONFIG SET slowlog-log-slower-than 200");
    every(period, deadline, || {
        client.send(["SLOWLOG RESET", "BITCOUNT culprit", "SLOWLOG GET"]);
        let log = (0..3).map(|_| client.receive()).last().unwrap().value;
        let is_ours = |entry: &&crate::Value| entry.list()[3].list()[1].bytes() == b"culprit";
        log.list().iter().find(is_ours).expect("the read was slow").list()[2].integer()
    })
}

/// Adds up what `work` returns.
fn every(period: Duration, deadline: Instant, mut work: impl FnMut() -> u64) -> u64 {
    let mut sum = 0;
    while Instant::now() < deadline {
        let next = deadline.min(Instant::now() + period);
        sum += work();
        thread::sleep(next.saturating_duration_since(Instant::now()));
    }
    sum
}
