//! Finds the command that a large exchange is owed to. Of its request, only the keys are kept.

use hotkeys_ebpf::abi::{LARGE_TRANSFER, Progress, Transfer};

use super::protocol::{self, Reply, Request};
use crate::{
    drain::{Charge, Origin, UNKNOWN_DATABASE, locate},
    server::commands::{CommandTable, Effect},
};

/// What may follow a large argument, such as the options of a `SET`.
const TRAILING_BYTES: u64 = 128;

pub struct Owner {
    pub charge: Charge,
    /// Whatever else is written in this exchange is its reply too.
    pub may_grow: bool,
    /// The exchange has other commands.
    pub is_pipelined: bool,
}

pub fn find(transfer: &Transfer, table: &CommandTable) -> Option<Owner> {
    let (sent, rest) = transfer.starts.split_at_checked(transfer.request_len.into())?;
    let replies = rest.get(..transfer.reply_len.into())?;
    let Progress { bytes_in, bytes_out, .. } = transfer.progress;
    let first = Request::parse(sent)?;
    let is_pipelined = first.len < sent.len() as u64;
    let (mut charge, reply, written) = if is_pipelined {
        (bytes_in == sent.len() as u64).then_some(())?;
        let (charge, start) = among(&Request::parse_all(sent)?, replies, table)?;
        (charge, start, bytes_out.checked_sub((replies.len() - start.len()) as u64)?)
    } else {
        let slack = if first.len > sent.len() as u64 { TRAILING_BYTES } else { 0 };
        (first.len..=first.len + slack).contains(&bytes_in).then_some(())?;
        let mut charge = name(&first, table)?;
        charge.cost.bytes_in = bytes_in;
        (charge, replies, bytes_out)
    };
    let reply = Reply::beginning(reply)?;
    charge.cost.bytes_out = if let Reply::Whole(len) = reply { len } else { written };
    charge.origin.peer = transfer.peer;
    let may_grow = reply == Reply::OfUnknownLength;
    let is_large = charge.cost.bytes_in.saturating_add(charge.cost.bytes_out) >= LARGE_TRANSFER;
    is_large.then_some(Owner { charge, may_grow, is_pipelined })
}

/// The first command of a pipeline whose reply is long, and the start of that.
fn among<'a>(
    requests: &[Request<'_>],
    replies: &'a [u8],
    table: &CommandTable,
) -> Option<(Charge, &'a [u8])> {
    let (index, start) = protocol::first_unfinished(requests, replies)?;
    let (request, later) = requests[index..].split_first()?;
    let charge = name(request, table)?;
    let leaves_no_doubt = |other: &Request<'_>| match Reply::beginning(start) {
        // One of several alike would pass for all of them.
        Some(Reply::Whole(_)) => other.words != request.words,
        // Nothing tells where it ends, so only such as `EXPIRE` or `DEL` of its key may follow.
        _ => {
            other.is(&["exec"])
                || name(other, table).is_some_and(|other| {
                    other.keys == charge.keys && other.origin.effect == Effect::Write
                })
        }
    };
    later.iter().all(leaves_no_doubt).then_some((charge, start))
}

fn name(request: &Request<'_>, table: &CommandTable) -> Option<Charge> {
    let (id, command) = table.resolve(&request.words)?;
    let positions = locate::key_positions(&command.rule, request);
    // The reply to `EXEC`, or a message for a subscriber, is not this command's own.
    (!positions.is_empty()).then_some(())?;
    let mut charge = Charge::default();
    for &position in &positions {
        charge.keys.push_whole(request.words.get(position as usize)?);
    }
    (charge.key_count, charge.cost.calls) = (positions.len() as u32, 1);
    charge.cost.bytes_in = request.len;
    charge.origin =
        Origin { command: id, effect: command.effect, database: UNKNOWN_DATABASE, ..charge.origin };
    Some(charge)
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    const GET: &str = "*2\r\n$3\r\nGET\r\n$3\r\nbig\r\n";
    const WRITTEN: u64 = 40_000;

    /// The owner's key and bytes.
    fn owner_of(request: &str, bytes_in: usize, reply: &str) -> Option<(String, u64)> {
        let mut table = CommandTable::default();
        for (name, flag) in [("get", "fast"), ("hvals", "fast"), ("set", "write"), ("del", "write")]
        {
            let entry =
                format!("*1\r\n*7\r\n+{name}\r\n:2\r\n*1\r\n+{flag}\r\n:1\r\n:1\r\n:1\r\n*0\r\n");
            table.absorb(&redis::parse_redis_value(entry.as_bytes()).unwrap()).unwrap();
        }
        let mut transfer = Transfer::zeroed();
        (transfer.progress.bytes_in, transfer.progress.bytes_out) = (bytes_in as u64, WRITTEN);
        let starts = [request, reply].concat();
        transfer.starts[..starts.len()].copy_from_slice(starts.as_bytes());
        (transfer.request_len, transfer.reply_len) = (request.len() as u16, reply.len() as u16);
        let Charge { keys, cost, .. } = find(&transfer, &table)?.charge;
        Some((String::from_utf8_lossy(keys.get(0)).into(), cost.bytes()))
    }

    fn owner(request: &str, reply: &str) -> Option<(String, u64)> {
        owner_of(request, request.len(), reply)
    }

    #[test]
    fn one_command_is_named_with_the_whole_of_its_reply() {
        assert_eq!(owner(GET, "$8000000\r\nvv"), Some(("big".into(), 8_000_034)));
        assert_eq!(owner("get big\r\n", "$8000000\r\n"), Some(("big".into(), 8_000_021)));
        let set = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$50000\r\nvvv";
        assert_eq!(owner_of(set, 50_030, "+OK\r\n"), Some(("k".into(), 50_035)));
    }

    #[test]
    fn the_rest_of_an_earlier_reply_is_nobodys() {
        assert_eq!(owner(GET, "vvvvvvvv"), None);
        assert_eq!(owner(GET, "$5\r\nvalue\r\n"), None);
    }

    #[test]
    fn in_a_pipeline_the_earlier_replies_are_counted_off() {
        let pipeline = format!("get a\r\nget b\r\nhvals c\r\n{GET}get d\r\n");
        let replies = "$4\r\n\r\n\r\n\r\n$-1\r\n*2\r\n$1\r\nx\r\n%1\r\n:1\r\n_\r\n$8000000\r\nv";
        assert_eq!(owner(&pipeline, replies), Some(("big".into(), 8_000_034)));
        let transaction = format!("multi\r\nset a 1\r\n{GET}exec\r\n");
        let replies = "+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n+OK\r\n$8000000\r\nv";
        assert_eq!(owner(&transaction, replies), Some(("big".into(), 8_000_034)));
        assert_eq!(
            owner("get a\r\nhvals h\r\ndel h\r\n", "$-1\r\n*9000\r\n$1\r\nx\r\n"),
            Some(("h".into(), WRITTEN - 5 + 9))
        );
    }

    #[test]
    fn a_pipeline_that_leaves_doubt_is_nobodys() {
        assert_eq!(owner(&GET.repeat(2), "$8000000\r\n"), None);
        assert_eq!(owner("hvals h\r\nget big\r\n", "*90\r\n$1\r\nx\r\n"), None);
        assert_eq!(owner("get a\r\nget big\r\n", "$900\r\nvvvv"), None);
        assert_eq!(owner("client reply skip\r\nget a\r\nget big\r\n", "$8000000\r\n"), None);
        // Its `MULTI` and its first command came earlier.
        assert_eq!(owner("get a\r\nexec\r\n", "+QUEUED\r\n*2\r\n$8000000\r\n"), None);
    }
}
