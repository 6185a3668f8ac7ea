//! Learns where a client keeps its names and the text of its replies.

use anyhow::Result;
use hotkeys_ebpf::abi::Layout;

use super::experiment::Experiment;
use crate::probe::Image;

#[derive(Clone, Debug, Default)]
pub struct ContentsLayout {}

pub fn learn(_: &mut Experiment<'_>, _: &Image, _: &Layout) -> Result<ContentsLayout> {
    Ok(ContentsLayout {})
}
