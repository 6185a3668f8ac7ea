//! The steps from a process to probes that are ready for it.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use anyhow::{Result, bail, ensure};

use super::Settings;
use crate::{
    activity::Clock,
    layout::{self, Calibration},
    probe::{Image, Probes},
    server::{
        Unavailable,
        commands::CommandTable,
        control::Control,
        facts::{Facts, LARGE_REPLY_SETTING},
        memory::Memory,
        process::Process,
    },
};

/// How long to wait for an answer while the probes may be in place.
const CALIBRATION_PATIENCE: Duration = Duration::from_secs(5);

pub struct Attachment {
    pub probes: Probes,
    pub process: Arc<Process>,
    pub calibration: Calibration,
    pub facts: Facts,
    /// `None` if activities cannot be told apart.
    pub clock: Option<Clock>,
}

impl Attachment {
    /// The server's own count, read from its memory, which asks nothing of it.
    pub fn processed_commands(&self) -> Option<u64> {
        self.process.word(self.calibration.command_counter, 0)
    }
}

/// The server as reports name it.
#[derive(Clone, Debug, Default)]
pub struct Description {
    pub pid: i32,
    pub address: String,
    pub product: String,
}

/// A server that answers, and whose binary can be probed.
pub struct Connection {
    pub process: Arc<Process>,
    pub control: Control,
    pub description: Description,
    pub facts: Facts,
    /// Where the setting of Valkey's log of large replies is, if the layout was confirmed with that log
    /// on, which may be why replies are counted whole.
    large_reply_log: Option<u64>,
}

impl Connection {
    pub fn open(
        process: &Arc<Process>,
        settings: &Settings,
        table: &mut CommandTable,
    ) -> Result<Self> {
        let mut control = Control::connect(process, &settings.access, settings.patience)?;
        let server = control.info("server")?;
        if server.text("redis_mode").or(server.text("server_mode")).is_ok_and(|m| m == "sentinel") {
            bail!("pid {} is a Sentinel, which holds no keys; pass a server's pid", process.pid());
        }
        if control.info("persistence")?.number::<u8>("loading")? != 0 {
            bail!(Unavailable("it is loading its data".into()));
        }
        let facts = Facts::fetch(&mut control)?;
        table.fetch(&mut control)?;
        let description = Description {
            pid: process.pid(),
            address: control.listener.to_string(),
            product: server.product()?,
        };
        Ok(Self { process: process.clone(), control, description, facts, large_reply_log: None })
    }

    /// Whether a setting has changed that the layout may depend on.
    pub fn is_layout_in_doubt(&self) -> bool {
        self.large_reply_log.is_some_and(|setting| layout::is_off(&self.process, setting))
    }

    pub fn calibrate(
        &mut self,
        mut probes: Probes,
        image: &Image,
        table: &CommandTable,
    ) -> Result<Attachment> {
        self.control.set_patience(Some(CALIBRATION_PATIENCE))?;
        self.large_reply_log = (image.setting(&self.process, LARGE_REPLY_SETTING))
            .filter(|&setting| !layout::is_off(&self.process, setting));
        let calibration =
            layout::calibrate(&mut probes, &mut self.control, &self.process, image, table)?;
        image.binary.blind_spots.iter().for_each(|blind_spot| log::warn!("{blind_spot}"));
        // Giving up on a busy server would also give up our place among its clients.
        self.control.set_patience(None)?;
        let clock = Clock::open(&self.process, image)
            .inspect_err(|error| log::warn!("activities cannot be told apart: {error:#}"));
        Ok(Attachment {
            clock: clock.ok(),
            probes,
            process: self.process.clone(),
            calibration,
            facts: self.facts.clone(),
        })
    }
}

/// Runs `work`, which holds probes, unless the daemon is closing; and makes closing wait for it.
pub fn unless_closed<T>(closed: &Mutex<bool>, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let closed = closed.lock().unwrap_or_else(PoisonError::into_inner);
    ensure!(!*closed, "the daemon is closing");
    work()
}
