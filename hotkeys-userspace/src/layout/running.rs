//! Learns how to see from outside what the server is running, and where it counts each command.

use anyhow::Result;
use hotkeys_ebpf::abi::Layout;

use super::experiment::Experiment;
use crate::probe::Image;

#[derive(Clone, Debug, Default)]
pub struct RunningLayout {}

pub fn learn(_: &mut Experiment<'_>, _: &Image, _: &Layout) -> Result<RunningLayout> {
    Ok(RunningLayout {})
}
