//! Learns where the running server keeps things, with no debug symbols and no table of versions.
//!
//! The control connection sends harmless commands whose arguments and reply sizes are known, the
//! probe snapshots them, and [`infer`] finds the offsets that explain all the snapshots. Different
//! commands then go through the real measuring path, and must come out exactly right.

mod confirm;
pub mod contents;
mod experiment;
pub mod infer;
mod learn;
pub mod running;
pub mod snapshot;

use std::time::Duration;

use anyhow::{Context, Result};
use hotkeys_ebpf::abi::{Layout, mode};

use self::experiment::Experiment;
use crate::{
    probe::{Image, Probes},
    server::{Unavailable, commands::CommandTable, control::Control, process::Process},
};

#[derive(Clone, Debug)]
pub struct Calibration {
    pub layout: Layout,
    /// The address of the server's count of processed commands.
    pub command_counter: u64,
    /// The offset of a database's number in it; `None` if the server has only database 0.
    pub database_id: Option<u32>,
    /// What one probed command costs the server.
    pub call_cost: Duration,
    pub running: running::RunningLayout,
    pub contents: contents::ContentsLayout,
}

/// Leaves `probes` disarmed and configured with a confirmed layout, or refuses.
pub fn calibrate(
    probes: &mut Probes,
    control: &mut Control,
    process: &Process,
    image: &Image,
    table: &CommandTable,
) -> Result<Calibration> {
    // The server's housekeeping can disturb one attempt, such as by resizing a buffer.
    const ATTEMPTS: usize = 3;
    let own_client = control.own.id;
    probes.configure(|config| config.server.own_client = own_client)?;
    let mut experiment = Experiment { probes, control, process, table };
    let mut attempt = || {
        learn::learn(&mut experiment, image)
            .and_then(|draft| confirm::confirm(draft, &mut experiment))
    };
    let mut outcome = attempt();
    for _ in 1..ATTEMPTS {
        match &outcome {
            Err(error) if error.is::<Mismatch>() => {
                log::debug!("trying again, after: {error}");
                outcome = attempt();
            }
            _ => break,
        }
    }
    let calibration = match outcome {
        Err(error) if error.is::<Mismatch>() && !process.is_alive() => {
            Err(Unavailable("it has exited".into()).into())
        }
        other => other,
    }?;
    probes.install(table).context("cannot hand the command table to the probe")?;
    probes.configure(|config| config.options.mode = mode::TRACK)?;
    Ok(calibration)
}

/// The server's memory does not behave as expected in the named respect.
#[derive(Debug, PartialEq, Eq)]
pub struct Mismatch(pub &'static str);

impl Mismatch {
    const REPLY_SIZE: Self = Self("the size of a reply");
}

impl std::fmt::Display for Mismatch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let cure = if *self == Self::REPLY_SIZE {
            "on Valkey, set commandlog-reply-larger-than to anything but -1; else report this version"
        } else {
            "use an unmodified Redis 6.2 or later or Valkey, or report this version"
        };
        write!(f, "cannot work out {} in this server, and will not guess; {cure}", self.0)
    }
}

impl std::error::Error for Mismatch {}
