//! When to arm the probes, and what their samples stand for. Pure: nothing here touches a server.
//!
//! While the probes are out, three things are known of the stream, and each has its part:
//!
//! - The server's count of commands, every millisecond. [`matching`] lets each such slice of time be
//!   stood for by the nearest one in which the probes were in and the pace was alike.
//! - Looks from outside at the running command. [`runs`] charges what a command takes beyond the [`border`],
//!   and [`replies`] adds what it answered.
//! - Large transfers at the sockets, which [`large`] charges.
//!
//! [`connections`] holds each client's samples to the bytes that it sent, and [`books`] holds the
//! estimates for each command to the server's own totals. What they leave, and [`habits`] does not
//! claim, is reported as unsampled. [`Estimator`] puts these together, and [`pacer`] keeps the probes
//! within their budget.

mod audit;
mod batch;
mod books;
mod border;
mod connections;
mod estimator;
mod habits;
mod large;
mod matching;
mod observation;
pub mod pacer;
mod readings;
mod replies;
mod runs;
mod scripts;
#[cfg(test)]
mod simulation;
pub mod trap;

use std::time::Duration;

pub use self::{
    audit::Audit,
    connections::Connections,
    estimator::Estimator,
    observation::{Bound, Look, RunId, Slice, Timer, Timers},
    readings::{Readings, Unsampled},
};

/// A look counts only if the same command is still running at least this much later. Samples
/// stand for each command's time up to then, and looks for the rest, so that nothing is counted twice.
pub const SLOW: Duration = Duration::from_micros(60);
/// The mean time from one look to the next.
pub const LOOK_PERIOD: Duration = Duration::from_millis(1);

/// Reads a percentage of one core, such as `5` or `2.5%`, as a share.
pub fn parse_budget(percent: &str) -> Result<f64, String> {
    match percent.trim_end_matches('%').parse::<f64>() {
        Ok(percent) if (0.1..=100.0).contains(&percent) => Ok(percent / 100.0),
        _ => Err("the overhead must be a percentage of one core from 0.1 to 100, such as 5".into()),
    }
}
