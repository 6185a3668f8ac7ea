//! Turns the records of large transfers into charges.

mod owner;
mod protocol;

use std::collections::HashMap;

use hotkeys_ebpf::abi::{self, Progress, kind};

use self::owner::Owner;
use super::{Charge, Cost, Origin};
use crate::server::commands::{CommandTable, Effect};

/// A request this short holds few commands, so a slow one among them is taken to have replied.
const FEW_COMMANDS: u64 = 1024;

/// A large exchange, or as much of it as has been written since the last piece.
#[derive(Clone, Debug)]
pub struct Piece {
    /// Tells it from all other exchanges.
    pub noticed_ns: u64,
    pub is_first: bool,
    /// Unless it is named, this has only the bytes and the peer.
    pub charge: Charge,
    pub is_named: bool,
    /// It is named, and other commands of the exchange may be large too.
    pub is_pipelined: bool,
}

#[derive(Default)]
pub struct Transfers {
    /// By their place in the probe, the exchanges that may yet grow, as they were last reported.
    open: HashMap<u32, (Piece, u64)>,
}

pub fn is_transfer(record: &[u8]) -> bool {
    let kind = record.first_chunk().map(|kind| u16::from_ne_bytes(*kind));
    matches!(kind, Some(kind::TRANSFER | kind::TRANSFER_GROWTH))
}

impl Transfers {
    /// `complete` adds what the socket does not tell, given the descriptor.
    pub fn read(
        &mut self,
        record: &[u8],
        table: &CommandTable,
        replicas: u64,
        complete: impl FnOnce(u32, &mut Charge),
    ) -> Option<Piece> {
        let progress: Progress = bytemuck::pod_read_unaligned(record.get(..size_of::<Progress>())?);
        let Progress { noticed_ns, descriptor, bytes_in, bytes_out, .. } = progress;
        let place = descriptor % abi::TRANSFER_PLACES;
        if progress.kind == kind::TRANSFER_GROWTH {
            let (first, reported) = self.open.get_mut(&place)?;
            (first.noticed_ns == noticed_ns).then_some(())?;
            let bytes_out = bytes_out.checked_sub(std::mem::replace(reported, bytes_out))?;
            let charge =
                Charge { cost: Cost { bytes_out, ..Cost::default() }, ..first.charge.clone() };
            return Some(Piece { charge, is_first: false, ..*first });
        }

        self.open.remove(&place);
        let transfer: abi::Transfer = bytemuck::try_pod_read_unaligned(record).ok()?;
        let owner = owner::find(&transfer, table);
        let is_named = owner.is_some();
        let Owner { mut charge, may_grow, is_pipelined } =
            owner.or_else(|| (bytes_in <= FEW_COMMANDS).then(|| unnamed(&transfer)))?;
        if is_named {
            if charge.origin.effect == Effect::Write {
                charge.cost.bytes_to_replicas = charge.cost.bytes_in.saturating_mul(replicas);
            }
            complete(descriptor, &mut charge);
        }
        let piece = Piece { noticed_ns, is_first: true, charge, is_named, is_pipelined };
        if may_grow {
            self.open.insert(place, (piece.clone(), bytes_out));
        }
        Some(piece)
    }
}

fn unnamed(transfer: &abi::Transfer) -> Owner {
    let Progress { bytes_in, bytes_out, .. } = transfer.progress;
    let charge = Charge {
        origin: Origin { peer: transfer.peer, ..Origin::default() },
        cost: Cost { bytes_in, bytes_out, ..Cost::default() },
        ..Charge::default()
    };
    Owner { charge, may_grow: true, is_pipelined: false }
}
