//! The pieces of the server's memory that the probe copied around one command.

use hotkeys_ebpf::abi::{self, kind};

use crate::server::memory::Memory;

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub regions: Vec<(u64, Vec<u8>)>,
}

impl Snapshot {
    /// The probe sends a page at a time, and a value may lie across two.
    fn add(&mut self, address: u64, bytes: &[u8]) {
        match self.regions.last_mut() {
            Some((start, last)) if start.checked_add(last.len() as u64) == Some(address) => {
                last.extend_from_slice(bytes);
            }
            _ => self.regions.push((address, bytes.to_vec())),
        }
    }
}

impl Memory for Snapshot {
    fn read(&self, address: u64, target: &mut [u8]) -> Option<()> {
        let source = self.regions.iter().find_map(|(start, bytes)| {
            let from = usize::try_from(address.checked_sub(*start)?).ok()?;
            bytes.get(from..)?.get(..target.len())
        })?;
        target.copy_from_slice(source);
        Some(())
    }
}

/// One run of `call()`.
#[derive(Clone, Debug, Default)]
pub struct Capture {
    pub tgid: u32,
    pub client: u64,
    pub return_address: u64,
    pub entry: Snapshot,
    pub exit: Snapshot,
}

/// Puts the probe's records together, in the order in which the calls began.
pub fn assemble(records: &[Vec<u8>]) -> Option<Vec<Capture>> {
    let mut captures: Vec<Capture> = Vec::new();
    let mut open = Vec::new();
    // The capture that the next regions belong to, and whether they show its end.
    let mut current = None;
    for record in records {
        let (header, bytes) = record.split_at_checked(size_of::<abi::Snapshot>())?;
        let abi::Snapshot { kind, tgid, address, return_address, .. } =
            bytemuck::pod_read_unaligned(header);
        match kind {
            kind::ENTRY_SNAPSHOT => {
                open.push(captures.len());
                current = Some((captures.len(), false));
                captures.push(Capture {
                    tgid,
                    client: address,
                    return_address,
                    ..Capture::default()
                });
            }
            kind::EXIT_SNAPSHOT => current = Some((open.pop()?, true)),
            kind::REGION => {
                let (index, at_exit) = current?;
                let capture = &mut captures[index];
                let snapshot = if at_exit { &mut capture.exit } else { &mut capture.entry };
                snapshot.add(address, bytes);
            }
            _ => return None,
        }
    }
    open.is_empty().then_some(captures)
}
