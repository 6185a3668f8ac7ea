//! When the probes are armed, and how what they saw is scaled to the whole stream. Pure arithmetic.

pub mod batch;
pub mod pacer;
mod readings;
pub mod trap;
pub mod wire;

pub use self::readings::{Readings, Unsampled};

/// Reads a percentage of one core, such as `5` or `2.5%`, as a share.
pub fn parse_budget(percent: &str) -> Result<f64, String> {
    match percent.trim_end_matches('%').parse::<f64>() {
        Ok(percent) if (0.1..=100.0).contains(&percent) => Ok(percent / 100.0),
        _ => Err("the overhead must be a percentage of one core from 0.1 to 100, such as 5".into()),
    }
}
