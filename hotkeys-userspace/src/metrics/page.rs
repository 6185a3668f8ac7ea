//! What a scrape gets, in both of Prometheus' text formats.

use std::time::{Duration, Instant};

use hyper::body::Bytes;

use super::render::COUNTER_PREFIX;

pub struct Page {
    open_metrics: Bytes,
    classic: Bytes,
    stale_at: Instant,
}

impl Page {
    /// The next page is due after `interval`.
    pub fn new(open_metrics: String, interval: Duration) -> Self {
        const GRACE: Duration = Duration::from_secs(30);
        Self {
            classic: open_metrics.lines().map(classic_line).collect::<String>().into(),
            open_metrics: open_metrics.into(),
            stale_at: Instant::now() + interval + GRACE,
        }
    }

    pub fn open_metrics(&self) -> Bytes {
        self.open_metrics.clone()
    }

    pub fn classic(&self) -> Bytes {
        self.classic.clone()
    }

    /// An engine hangs, or this page would have been replaced.
    pub fn is_stale(&self) -> bool {
        Instant::now() > self.stale_at
    }
}

/// The formats differ in that the classic one describes a counter under its samples' whole name.
fn classic_line(line: &str) -> String {
    match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        ["#", kind, name, rest] if name.starts_with(COUNTER_PREFIX) => {
            format!("# {kind} {name}_total {rest}\n")
        }
        _ => format!("{line}\n"),
    }
}
