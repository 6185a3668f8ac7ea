//! The daemon's end of the BPF maps.

use std::marker::PhantomData;

use anyhow::{Context, Result};
use aya::{
    Ebpf,
    maps::{Array, HashMap, Map, MapData, MapError, RingBuf},
};
use aya_log::EbpfLogger;
use bytemuck::Pod;
use hotkeys_ebpf::abi::{Arming, CommandName, Config, Counters, RING_BYTES, Rule, content};

use crate::server::commands::Command;

/// An array map of `T`, which is `N` bytes: aya takes byte arrays without `unsafe`.
struct Values<T, const N: usize>(Array<MapData, [u8; N]>, PhantomData<T>);

impl<T: Pod, const N: usize> Values<T, N> {
    fn take(ebpf: &mut Ebpf, name: &str) -> Result<Self> {
        Ok(Self(take(ebpf, name)?, PhantomData))
    }

    fn set(&mut self, index: u32, value: &T) -> Result<()> {
        Ok(self.0.set(index, bytemuck::cast_ref::<T, [u8; N]>(value), 0)?)
    }
}

pub fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    Ok(ebpf.take_map(name).with_context(|| format!("the probe has no map {name}"))?.try_into()?)
}

pub struct Maps {
    config: Values<Config, { size_of::<Config>() }>,
    arming: Array<MapData, Arming>,
    counters: Values<Counters, { size_of::<Counters>() }>,
    rules: Values<Rule, { size_of::<Rule>() }>,
    command_ids: HashMap<MapData, CommandName, u32>,
    records: RingBuf<MapData>,
    logger: EbpfLogger<&'static dyn log::Log>,
}

impl Maps {
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        Ok(Self {
            config: Values::take(ebpf, "CONFIG")?,
            arming: take(ebpf, "ARMING")?,
            counters: Values::take(ebpf, "COUNTERS")?,
            rules: Values::take(ebpf, "RULES")?,
            command_ids: take(ebpf, "COMMAND_IDS")?,
            records: take(ebpf, "RECORDS")?,
            logger: EbpfLogger::init(ebpf)?,
        })
    }

    pub fn set_config(&mut self, config: &Config) -> Result<()> {
        self.config.set(0, config)
    }

    pub fn set_arming(&mut self, arming: Arming) -> Result<()> {
        Ok(self.arming.set(0, arming, 0)?)
    }

    pub fn counters(&self) -> Result<Counters> {
        Ok(bytemuck::pod_read_unaligned(&self.counters.0.get(&0, 0)?))
    }

    pub fn set_command(&mut self, id: u16, command: &Command) -> Result<()> {
        let mut name: CommandName = [0; _];
        name[..command.name.len()].copy_from_slice(command.name.as_bytes());
        self.rules.set(id.into(), &Rule { content: content::of(&command.name), ..command.rule })?;
        Ok(self.command_ids.insert(name, u32::from(id), 0)?)
    }

    /// Hands over every record that was in the ring when the call began. It stops after one ring's
    /// worth, so a server that writes faster than we read cannot hold us here.
    pub fn drain(&mut self, mut take: impl FnMut(&[u8])) {
        let mut taken = 0;
        while taken < RING_BYTES as usize
            && let Some(record) = self.records.next()
        {
            taken += record.len();
            take(&record);
        }
        self.logger.flush();
    }
}
