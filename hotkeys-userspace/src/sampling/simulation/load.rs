//! Seeded loads: any number of streams, each with a rhythm of its own.

use std::rc::Rc;

#[derive(Clone)]
pub struct Request {
    pub command: &'static str,
    pub key: Rc<str>,
    /// In seconds, without the commands that it runs.
    pub time: f64,
    pub inner_calls: u32,
    pub reply_bytes: u64,
    /// Each stream has a connection of its own.
    pub connection: u16,
}

#[derive(Clone, Copy)]
pub enum Rhythm {
    /// Always has a request waiting.
    Saturating,
    /// This many a second, at random.
    Steady(f64),
    /// This many at once, every so many seconds.
    Bursts(u32, f64),
}

#[derive(Clone)]
pub struct Stream {
    rhythm: Rhythm,
    request: Request,
    /// The earlier ones are the likelier.
    keys: Vec<Rc<str>>,
    is_heavy_tailed: bool,
    due: f64,
    left_in_burst: u32,
}

impl Stream {
    pub fn new(rhythm: Rhythm, command: &'static str, key: &str) -> Self {
        let request = Request {
            command,
            key: key.into(),
            time: 4e-7,
            inner_calls: 0,
            reply_bytes: 100,
            connection: 0,
        };
        Self {
            rhythm,
            keys: vec![request.key.clone()],
            request,
            is_heavy_tailed: false,
            due: 0.0,
            left_in_burst: 0,
        }
    }

    pub fn over_keys(mut self, count: usize) -> Self {
        self.keys = (0..count).map(|rank| format!("{}:{rank}", self.request.key).into()).collect();
        self
    }

    pub fn taking(mut self, seconds: f64) -> Self {
        self.request.time = seconds;
        self
    }

    pub fn running(mut self, inner_calls: u32) -> Self {
        self.request.inner_calls = inner_calls;
        self
    }

    /// Times and replies follow Pareto's law, from their usual size up.
    pub fn heavy_tailed(self) -> Self {
        Self { is_heavy_tailed: true, ..self }
    }
}

pub struct Load {
    streams: Vec<Stream>,
    random: fastrand::Rng,
}

impl Load {
    pub fn new(mut streams: Vec<Stream>, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed.wrapping_mul(0x9e37_79b9));
        for (connection, stream) in (1..).zip(&mut streams) {
            stream.request.connection = connection;
            if let Rhythm::Bursts(_, period) = stream.rhythm {
                stream.due = period * random.f64();
            }
        }
        Self { streams, random }
    }

    /// The next request, and when it arrived. A burst is served whole.
    pub fn next(&mut self, now: f64) -> (f64, Request) {
        let random = &mut self.random;
        let stream = self
            .streams
            .iter_mut()
            .min_by(|a, b| a.due.total_cmp(&b.due))
            .expect("there is a stream");
        let arrival = stream.due;
        match stream.rhythm {
            Rhythm::Saturating => stream.due = now,
            Rhythm::Steady(rate) => stream.due -= (1.0 - random.f64()).ln() / rate,
            Rhythm::Bursts(size, period) => {
                stream.left_in_burst = (stream.left_in_burst + size - 1) % size;
                stream.due += if stream.left_in_burst == 0 { period } else { 0.0 };
            }
        }
        let rank = (stream.keys.len() as f64 + 1.0).powf(random.f64()) as usize - 1;
        let mut request = Request { key: stream.keys[rank].clone(), ..stream.request.clone() };
        if stream.is_heavy_tailed {
            let size = (1.0 - random.f64()).powf(-1.0 / 1.2).min(1e4);
            request.time *= size;
            request.reply_bytes = (request.reply_bytes as f64 * size.min(300.0)) as u64;
        }
        (arrival, request)
    }
}
