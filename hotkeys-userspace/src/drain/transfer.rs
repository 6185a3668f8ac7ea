//! Names a large transfer, if it is the request and the reply of one command. Of the request's
//! start, only the keys are kept.

use std::collections::HashMap;

use hotkeys_ebpf::abi::{self, LARGE_TRANSFER, Peer, Progress, kind};

use super::{
    Charge, Cost, Origin, UNKNOWN_DATABASE,
    locate::{self, Arguments},
};
use crate::server::commands::{CommandTable, Effect};

/// What may follow a large argument, such as the options of a `SET`.
const TRAILING_BYTES: u64 = 128;
/// A request this short holds few commands, so a slow one among them is taken to have replied.
const FEW_COMMANDS: u64 = 1024;

/// A large exchange, or as much of it as has been written since the last piece.
#[derive(Clone, Debug)]
pub struct Piece {
    /// Tells it from all other exchanges.
    pub noticed_ns: u64,
    pub descriptor: u32,
    pub is_first: bool,
    /// Unless it is named, this has only the bytes and the peer.
    pub charge: Charge,
    pub is_named: bool,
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
        let Progress { noticed_ns, descriptor, bytes_in, mut bytes_out, .. } = progress;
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
        let reply = Reply::beginning(&transfer.reply);
        if let Some(Reply::Whole(len)) = reply {
            bytes_out = len;
        }
        let is_large = bytes_in.saturating_add(bytes_out) >= LARGE_TRANSFER;
        let named = name(&transfer, table).filter(|_| is_large && reply.is_some());
        let is_named = named.is_some();
        let mut charge = match named {
            Some(charge) => charge,
            None if bytes_in <= FEW_COMMANDS => unnamed(transfer.peer),
            None => return None,
        };
        (charge.cost.bytes_in, charge.cost.bytes_out) = (bytes_in, bytes_out);
        if is_named {
            if charge.origin.effect == Effect::Write {
                charge.cost.bytes_to_replicas = bytes_in.saturating_mul(replicas);
            }
            complete(descriptor, &mut charge);
        } else {
            charge.cost.bytes_out = progress.bytes_out;
        }
        let piece = Piece { noticed_ns, descriptor, is_first: true, charge, is_named };
        if !is_named || reply == Some(Reply::OfUnknownLength) {
            self.open.insert(place, (piece.clone(), progress.bytes_out));
        }
        Some(piece)
    }
}

fn unnamed(peer: Peer) -> Charge {
    Charge { origin: Origin { peer, ..Origin::default() }, ..Charge::default() }
}

fn name(transfer: &abi::Transfer, table: &CommandTable) -> Option<Charge> {
    let start = transfer.request.get(..transfer.request_len as usize)?;
    let request = Request::parse(start)?;
    let slack = if request.len > start.len() as u64 { TRAILING_BYTES } else { 0 };
    (request.len..=request.len + slack).contains(&transfer.progress.bytes_in).then_some(())?;
    let (id, command) = table.resolve(&request.words)?;
    let positions = locate::key_positions(&command.rule, &request);
    // The reply to `EXEC`, or a message for a subscriber, is not this command's own.
    (!positions.is_empty()).then_some(())?;
    let mut charge = unnamed(transfer.peer);
    for &position in &positions {
        charge.keys.push_whole(request.words.get(position as usize)?);
    }
    (charge.key_count, charge.cost.calls) = (positions.len() as u32, 1);
    charge.origin =
        Origin { command: id, effect: command.effect, database: UNKNOWN_DATABASE, ..charge.origin };
    Some(charge)
}

/// The start of a request.
struct Request<'a> {
    count: u32,
    /// The arguments that are there whole.
    words: Vec<&'a [u8]>,
    /// Its bytes, to the end of the first argument that is not.
    len: u64,
}

impl<'a> Request<'a> {
    fn parse(start: &'a [u8]) -> Option<Self> {
        if start.first() != Some(&b'*') {
            let line = start.strip_suffix(b"\n")?.trim_ascii();
            (!line.iter().any(|byte| b"\n\"'".contains(byte))).then_some(())?;
            let words: Vec<&[u8]> =
                line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).collect();
            return Some(Self { count: words.len() as u32, words, len: start.len() as u64 });
        }
        let (count, mut rest) = header(start)?;
        let mut request = Self { count: count.try_into().ok()?, words: Vec::new(), len: 0 };
        for _ in 0..count {
            (rest.first() == Some(&b'$')).then_some(())?;
            let (len, text) = header(rest)?;
            request.len = ((start.len() - text.len()) as u64).checked_add(len)?.checked_add(2)?;
            let Some(later) = start.get(request.len as usize..) else { break };
            request.words.push(&text[..len as usize]);
            rest = later;
        }
        Some(request)
    }
}

impl Arguments for Request<'_> {
    fn count(&self) -> u32 {
        self.count
    }

    fn short(&self, index: u32, longest: usize) -> Option<Vec<u8>> {
        self.words
            .get(index as usize)
            .filter(|word| word.len() <= longest)
            .map(|word| word.to_vec())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Reply {
    Whole(u64),
    OfUnknownLength,
}

impl Reply {
    /// `None` if these bytes cannot begin one: they may be the rest of an earlier reply.
    fn beginning(start: &[u8]) -> Option<Self> {
        match start.first()? {
            b'$' | b'=' if start[1] != b'-' => {
                let (len, text) = header(start)?;
                Some(Self::Whole(len + (start.len() - text.len()) as u64 + 2))
            }
            b'*' | b'%' | b'~' => header(start).map(|_| Self::OfUnknownLength),
            b'+' | b':' | b'$' | b'_' => {
                Some(Self::Whole(start.windows(2).position(|end| end == b"\r\n")? as u64 + 2))
            }
            _ => None,
        }
    }
}

/// The number after a type's byte, and what follows its line.
fn header(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let end = bytes.iter().take(12).position(|&byte| byte == b'\r')?;
    let number = str::from_utf8(bytes.get(1..end)?).ok()?.parse().ok()?;
    Some((number, bytes[end..].strip_prefix(b"\r\n")?))
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    const GET: &[u8] = b"*2\r\n$3\r\nGET\r\n$3\r\nbig\r\n";

    /// The key and the bytes of the first piece, if it is named.
    fn named(request: &[u8], bytes_in: usize, reply: &[u8]) -> Option<(String, u64)> {
        let mut table = CommandTable::default();
        for name in ["get", "set"] {
            let entry = format!("*1\r\n*7\r\n+{name}\r\n:2\r\n*0\r\n:1\r\n:1\r\n:1\r\n*0\r\n");
            table.absorb(&redis::parse_redis_value(entry.as_bytes()).unwrap()).unwrap();
        }
        let mut transfer = abi::Transfer::zeroed();
        transfer.progress.kind = kind::TRANSFER;
        (transfer.progress.bytes_in, transfer.progress.bytes_out) = (bytes_in as u64, 40_000);
        transfer.request[..request.len()].copy_from_slice(request);
        transfer.request_len = request.len() as u32;
        transfer.reply[..reply.len()].copy_from_slice(reply);
        let piece = Transfers::default().read(bytemuck::bytes_of(&transfer), &table, 0, |_, _| {});
        let Charge { keys, cost, .. } = piece.filter(|piece| piece.is_named)?.charge;
        Some((String::from_utf8_lossy(keys.get(0)).into(), cost.bytes()))
    }

    #[test]
    fn one_command_is_named_with_the_whole_of_its_reply() {
        assert_eq!(named(GET, GET.len(), b"$8000000\r\nvv"), Some(("big".into(), 8_000_034)));
        assert_eq!(named(b"get big\r\n", 9, b"$8000000\r\n"), Some(("big".into(), 8_000_021)));
        let set = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$50000\r\nvvv";
        assert_eq!(named(set, 50_030, b"+OK\r\n"), Some(("k".into(), 50_035)));
    }

    #[test]
    fn a_pipeline_and_the_rest_of_an_earlier_reply_are_not() {
        assert_eq!(named(&[GET, GET].concat(), 2 * GET.len(), b"$8000000\r\n"), None);
        assert_eq!(named(GET, GET.len(), b"vvvvvvvv"), None);
        assert_eq!(named(GET, GET.len(), b"$5\r\nvalue\r\n"), None);
    }
}
