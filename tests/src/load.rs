//! A closed-loop load generator that keeps its own books.

pub mod incidents;

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crate::{Client, PATIENCE, encode};

/// Writes the next request, and returns the length of the reply that it must get. Knowing that
/// spares the generator any parsing, and a server that answers wrongly cannot go unnoticed.
pub trait Traffic: FnMut(&mut Vec<u8>) -> usize {}
impl<T: FnMut(&mut Vec<u8>) -> usize> Traffic for T {}

pub struct Load {
    connections: Vec<Connection>,
    pipeline: usize,
}

struct Connection {
    stream: TcpStream,
    expected: usize,
    sent_at: Instant,
}

pub struct Outcome {
    pub commands: u64,
    pub elapsed: Duration,
    /// Of each batch, from its write to the last byte of its replies.
    pub latencies: Vec<Duration>,
}

impl Load {
    pub fn connect(port: u16, connections: usize, pipeline: usize) -> Self {
        let connect = || {
            let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
            stream.set_nodelay(true).unwrap();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            Connection { stream, expected: 0, sent_at: Instant::now() }
        };
        Self { connections: std::iter::repeat_with(connect).take(connections).collect(), pipeline }
    }

    /// Keeps a batch in flight on every connection while `go_on`, then collects the last replies.
    pub fn run(&mut self, traffic: &mut impl Traffic, mut go_on: impl FnMut() -> bool) -> Outcome {
        let started = Instant::now();
        let mut latencies = Vec::new();
        let (mut requests, mut replies) = (Vec::new(), Vec::new());
        let mut sending = true;
        while sending {
            sending = go_on();
            for connection in &mut self.connections {
                if connection.expected > 0 {
                    replies.resize(std::mem::take(&mut connection.expected), 0);
                    connection.stream.read_exact(&mut replies).unwrap();
                    assert!(replies[0] != b'-' && replies.ends_with(b"\r\n"), "a wrong reply");
                    latencies.push(connection.sent_at.elapsed());
                }
                if sending {
                    requests.clear();
                    connection.expected = (0..self.pipeline).map(|_| traffic(&mut requests)).sum();
                    connection.sent_at = Instant::now();
                    connection.stream.write_all(&requests).unwrap();
                }
            }
        }
        Outcome {
            commands: (latencies.len() * self.pipeline) as u64,
            elapsed: started.elapsed(),
            latencies,
        }
    }

    pub fn run_for(&mut self, traffic: &mut impl Traffic, length: Duration) -> Outcome {
        let started = Instant::now();
        self.run(traffic, || started.elapsed() < length)
    }
}

/// Saturates a server from another thread, until it is finished, dropped or out of patience.
pub struct Background {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<u64>>,
}

impl Background {
    /// Reads `key`, which must not exist.
    pub fn misses(port: u16, key: &str) -> Self {
        let request = encode(&["GET", key]);
        Self::start(Load::connect(port, 4, 16), move |out: &mut Vec<u8>| {
            out.extend_from_slice(&request);
            "$-1\r\n".len()
        })
    }

    /// Reads the first `keys` of the [`numbered`] ones evenly, which must have been filled.
    pub fn reads(port: u16, keys: usize, pipeline: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(1);
        let traffic = move |out: &mut Vec<u8>| numbered::write_get(out, random.usize(..keys));
        Self::start(Load::connect(port, 20, pipeline), traffic)
    }

    pub fn start(mut load: Load, mut traffic: impl Traffic + Send + 'static) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            let started = Instant::now();
            load.run(&mut traffic, || {
                !stopped.load(Ordering::Relaxed) && started.elapsed() < PATIENCE
            })
            .commands
        });
        Self { stop, thread: Some(thread) }
    }

    /// The number of commands sent, all of which were answered as they should be.
    pub fn finish(mut self) -> u64 {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        // If it failed, it has said why.
        drop(self.thread.take().map(JoinHandle::join));
    }
}

/// Draws ranks from 0, the likeliest, in constant time (Vose's alias method).
pub struct Zipf(Vec<(f32, u32)>);

impl Zipf {
    pub fn new(ranks: usize, exponent: f64) -> Self {
        let mut weights: Vec<f64> = (1..=ranks).map(|rank| (rank as f64).powf(-exponent)).collect();
        let mean = weights.iter().sum::<f64>() / ranks as f64;
        weights.iter_mut().for_each(|weight| *weight /= mean);
        let (mut light, mut heavy): (Vec<usize>, Vec<usize>) =
            (0..ranks).partition(|&rank| weights[rank] < 1.0);
        let mut table = vec![(1.0, 0); ranks];
        while let (Some(small), Some(&large)) = (light.pop(), heavy.last()) {
            table[small] = (weights[small] as f32, large as u32);
            weights[large] -= 1.0 - weights[small];
            if weights[large] < 1.0 {
                light.extend(heavy.pop());
            }
        }
        Self(table)
    }

    pub fn draw(&self, random: &mut fastrand::Rng) -> usize {
        let column = random.usize(..self.0.len());
        let (own_share, other) = self.0[column];
        if random.f32() < own_share { column } else { other as usize }
    }
}

/// Keys `key:00000000` and up, with values of 100 bytes.
pub mod numbered {
    use super::*;

    pub const VALUE: [u8; 100] = [b'v'; 100];
    pub const VALUE_REPLY: usize = "$100\r\n".len() + 100 + 2;
    /// A `GET` and its reply.
    pub const GET_BYTES: u64 =
        ("*2\r\n$3\r\nGET\r\n$12\r\nkey:00000000\r\n".len() + VALUE_REPLY) as u64;

    pub fn name(number: usize) -> String {
        format!("key:{number:08}")
    }

    pub fn fill(client: &mut Client, keys: usize) {
        client.pipeline((0..keys).map(|number| encode(&[b"SET", name(number).as_bytes(), &VALUE])));
    }

    /// Writes the key as one argument, with no allocation.
    pub fn write_key(out: &mut Vec<u8>, mut number: usize) {
        let mut word = *b"$12\r\nkey:00000000\r\n";
        for digit in word[9..17].iter_mut().rev() {
            (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
        }
        out.extend_from_slice(&word);
    }

    /// Returns the length of the reply, if the key was filled.
    pub fn write_get(out: &mut Vec<u8>, number: usize) -> usize {
        out.extend_from_slice(b"*2\r\n$3\r\nGET\r\n");
        write_key(out, number);
        VALUE_REPLY
    }
}
