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

use anyhow::{Context, Result, anyhow};
use hotkeys_ebpf::abi::{Layout, mode};

use self::experiment::Experiment;
use crate::{
    probe::{Image, Probes},
    server::{
        Unavailable,
        commands::CommandTable,
        control::Control,
        facts::{LARGE_REPLY_SETTING, Room},
        memory::Memory,
        process::Process,
    },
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
    let room = Room::fetch(control)?;
    let large_replies_unlogged =
        image.setting(process, LARGE_REPLY_SETTING).is_some_and(|setting| is_off(process, setting));
    let mut experiment = Experiment { probes, control, process, table, room };
    let mut attempt = || {
        learn::learn(&mut experiment, image)
            .and_then(|draft| confirm::confirm(draft, &mut experiment, large_replies_unlogged))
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
        Err(error) if error.is::<Mismatch>() && !breakpoints_arrive(probes, process, image)? => {
            Err(image.explain_missing_breakpoints())
        }
        Err(error)
            if large_replies_unlogged && error.downcast_ref() == Some(&Mismatch::REPLY_SIZE) =>
        {
            Err(anyhow!(
                "this server does not count the size of a reply while {LARGE_REPLY_SETTING} is -1; \
                 set it to anything else"
            ))
        }
        Err(error)
            if error.downcast_ref() == Some(&Mismatch::REPLY_SIZE)
                && control.info("server")?.is_valkey_9_0_0() =>
        {
            Err(anyhow!(
                "Valkey 9.0.0 does not count the replies that it sends without copying, which with \
                 seven I/O threads or more are nearly all; set min-io-threads-avoid-copy-reply to 0, \
                 or upgrade it"
            ))
        }
        other => other,
    }?;
    probes.install(table).context("cannot hand the command table to the probe")?;
    probes.configure(|config| config.options.mode = mode::TRACK)?;
    Ok(calibration)
}

/// Whether the 64-bit setting at `address` is -1.
pub fn is_off(process: &Process, address: u64) -> bool {
    process.word(address, 0) == Some(u64::MAX)
}

fn breakpoints_arrive(probes: &mut Probes, process: &Process, image: &Image) -> Result<bool> {
    probes.arm()?;
    let arrived = !image.is_unpatched(process);
    probes.disarm();
    Ok(arrived)
}

/// The server's memory does not behave as expected in the named respect.
#[derive(Debug, PartialEq, Eq)]
pub struct Mismatch(pub &'static str);

impl Mismatch {
    const REPLY_SIZE: Self = Self("the size of a reply");
}

impl std::fmt::Display for Mismatch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "cannot work out {} in this server, and will not guess; please report its version and \
             how it was built",
            self.0
        )
    }
}

impl std::error::Error for Mismatch {}
