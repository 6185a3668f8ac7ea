//! Finds the offsets in `client` that explain every observed command. Pure: it only reads copies.

use bytemuck::Zeroable;
use hotkeys_ebpf::abi::{CLIENT_SPAN, Layout, chunk};

use super::{
    Mismatch,
    snapshot::{Capture, Snapshot},
};
use crate::server::memory::Memory;

const ENCODING_EMBEDDED: u32 = 8;
/// The probe copies this much of an argument.
const TEXT_PREFIX: usize = 16;
/// A shorter reply fits in the fixed buffer, which the server shrinks to this while a client idles.
const SMALL_REPLY: u64 = 256;

/// A command as the client sent it and as the probe saw it.
#[derive(Clone, Debug, Default)]
pub struct Observation {
    /// The command's full name in the server's table.
    pub name: String,
    pub argument_count: u32,
    pub first_argument: Vec<u8>,
    pub inline: bool,
    /// Run by `EXEC`.
    pub queued: bool,
    /// The reply goes to the list however short it is.
    pub deferred: bool,
    pub request_len: u64,
    pub reply_len: u64,
    pub capture: Capture,
}

impl Observation {
    pub fn entry_word(&self, offset: u32) -> Option<u64> {
        self.capture.entry.word(self.capture.client, offset)
    }

    fn entry_int(&self, offset: u32) -> Option<u32> {
        self.capture.entry.int(self.capture.client, offset)
    }

    fn word_growth(&self, offset: u32) -> Option<u64> {
        self.capture.exit.word(self.capture.client, offset)?.checked_sub(self.entry_word(offset)?)
    }

    fn int_growth(&self, offset: u32) -> Option<u64> {
        let after = self.capture.exit.int(self.capture.client, offset)?;
        after.checked_sub(self.entry_int(offset)?).map(u64::from)
    }
}

/// Offsets in a client of fields that are `size` bytes wide. The first word is the id.
pub fn offsets(size: usize) -> impl Iterator<Item = u32> + Clone {
    (8..CLIENT_SPAN - 8).step_by(size)
}

/// `used` lists the offsets that `call()` itself uses; `live` reads what does not change.
pub fn client_layout(
    seen: &[Observation],
    used: &[u64],
    live: &dyn Memory,
) -> Result<Layout, Mismatch> {
    let mut layout = Layout::zeroed();
    let is_used = |offset: &u32| used.contains(&u64::from(*offset));

    find_arguments(seen, &mut layout).ok_or(Mismatch("where a command's arguments are"))?;
    layout.argc = (offsets(4).filter(is_used))
        .find(|&at| seen.iter().all(|one| one.entry_int(at) == Some(one.argument_count)))
        .ok_or(Mismatch("where the argument count is"))?;
    (layout.command, layout.command_name) = (offsets(8).filter(is_used))
        .find_map(|at| Some((at, name_offset(seen, at, live)?)))
        .ok_or(Mismatch("which command is running"))?;

    let top_level: Vec<&Observation> = seen.iter().filter(|one| !one.queued).collect();
    find_request_size(&top_level, &mut layout).ok_or(Mismatch("the size of a request"))?;
    find_reply_size(&top_level, &mut layout).ok_or(Mismatch::REPLY_SIZE)?;
    Ok(layout)
}

fn find_arguments(seen: &[Observation], layout: &mut Layout) -> Option<()> {
    // Either every string object points to its text, or short ones hold it in place of the pointer.
    let gap_flags = std::iter::once(0).chain((0..32).map(|bit| 1 << bit));
    let in_place = (8..24).flat_map(move |text| gap_flags.clone().map(move |flag| (text, flag)));
    let shapes = std::iter::once((0, 0)).chain(in_place);
    (layout.argv, (layout.embedded_text, layout.embedded_gap_flag)) =
        offsets(8).find_map(|argv| {
            let objects = seen.iter().map(|one| one.capture.entry.word(one.entry_word(argv)?, 8));
            let objects: Vec<u64> = objects.collect::<Option<_>>()?;
            let fits = |&shape: &(u32, u32)| {
                seen.iter().zip(&objects).all(|(one, &object)| {
                    is_string(&one.capture.entry, object, shape, &one.first_argument) == Some(true)
                })
            };
            Some((argv, shapes.clone().find(fits)?))
        })?;
    Some(())
}

fn is_string(
    memory: &dyn Memory,
    object: u64,
    (embedded_text, gap_flag): (u32, u32),
    expected: &[u8],
) -> Option<bool> {
    let text = if (memory.int(object, 0)? >> 4) & 15 == ENCODING_EMBEDDED && embedded_text != 0 {
        let gap = if memory.int(object, 4)? & gap_flag == 0 { 0 } else { 8 };
        object.checked_add(u64::from(embedded_text + gap))?
    } else {
        memory.word(object, 8)?
    };
    Some(memory.holds(text, &expected[..expected.len().min(TEXT_PREFIX)]))
}

/// If the client's field at `command` is the running command: where that keeps its full name.
fn name_offset(seen: &[Observation], command: u32, live: &dyn Memory) -> Option<u32> {
    (0..512).step_by(8).find(|&at| {
        seen.iter().all(|one| {
            let text = one.entry_word(command).and_then(|command| live.word(command, at));
            text.is_some_and(|text| live.holds(text, &[one.name.as_bytes(), b"\0"].concat()))
        })
    })
}

fn find_request_size(seen: &[&Observation], layout: &mut Layout) -> Option<()> {
    let counts = |&at: &u32| seen.iter().all(|one| one.entry_word(at) == Some(one.request_len));
    let tells_inline = |&at: &u32| {
        seen.iter().all(|one| one.entry_int(at) == Some(if one.inline { 1 } else { 2 }))
    };
    match offsets(8).find(counts) {
        Some(counter) => layout.request_counter = counter,
        None => layout.request_type = offsets(4).find(tells_inline)?,
    }
    Some(())
}

fn find_reply_size(seen: &[&Observation], layout: &mut Layout) -> Option<()> {
    let counts = |&at: &u32| {
        (seen.iter())
            .all(|one| one.entry_word(at) == Some(0) && one.word_growth(at) == Some(one.reply_len))
    };
    if let Some(counter) = offsets(8).find(counts) {
        layout.reply_counter = counter;
        return Some(());
    }

    let small = seen.iter().filter(|one| !one.deferred && one.reply_len < SMALL_REPLY);
    let fill = offsets(4)
        .find(|&at| small.clone().all(|one| one.int_growth(at) == Some(one.reply_len)))?;
    let listed = seen.iter().rfind(|one| one.deferred)?;
    layout.reply_list = reply_list(seen.first()?, listed)?.0;
    layout.reply_fill = fill;
    let next = layout.reply_list + 8;
    let is_list_size = listed.entry_word(next) > Some(0)
        && small
            .clone()
            .all(|one| one.entry_word(next) == Some(0) && one.word_growth(next) == Some(0));
    layout.reply_list_size = if is_list_size { next } else { 0 };
    Some(())
}

/// However the allocator sizes blocks, a short reply behind others in the list lengthens the last.
/// Returns the list's offset, and where that reply would be if a block had no header.
pub fn reply_list(first: &Observation, listed: &Observation) -> Option<(u32, u64)> {
    let Capture { client, entry, exit, .. } = &listed.capture;
    let last_block = |memory: &dyn Memory, at: u32| {
        let block = memory.word(memory.word(memory.word(*client, at)?, 8)?, 16)?;
        Some((block, memory.word(block, 8)?))
    };
    // A stale pointer may lead to a node, which has the next one where a list has its last. The list
    // itself was there, and empty, when the `first` command began.
    let was_empty = |&at: &u32| {
        let list = first.entry_word(at).filter(|&list| listed.entry_word(at) == Some(list));
        list.is_some_and(|list| first.capture.entry.holds(list, &[0; 16]))
    };
    offsets(8).filter(was_empty).find_map(|at| {
        let (block, before) = last_block(entry, at)?;
        let grown = (block, before.checked_add(listed.reply_len)?);
        (last_block(exit, at)? == grown).then_some((at, block.checked_add(before)?))
    })
}

/// See [`Layout::chunks_buffer`]. The first of `seen` is an `ECHO` into an empty buffer.
pub fn find_chunks(seen: &[Observation], layout: &mut Layout) -> Option<()> {
    let (first, listed) = (seen.first()?, seen.iter().rfind(|one| one.deferred)?);
    let starts = [0, chunk::HEADER];
    let reply = format!("${}\r\n", first.first_argument.len());
    layout.chunks_buffer = offsets(8).find(|&at| {
        let buffer = first.entry_word(at).unwrap_or(0);
        starts
            .iter()
            .any(|start| first.capture.exit.holds(buffer.wrapping_add(*start), reply.as_bytes()))
    })?;
    let small =
        seen.iter().filter(|one| !one.queued && !one.deferred && one.reply_len < SMALL_REPLY);
    layout.chunks_fill = offsets(8).find(|&at| {
        let beyond_reply = |one: &Observation| one.word_growth(at)?.checked_sub(one.reply_len);
        listed.word_growth(at) == Some(0)
            && small.clone().all(|one| beyond_reply(one).is_some_and(|more| starts.contains(&more)))
    })?;
    layout.chunks_list = reply_list(first, listed)?.0;
    Some(())
}

/// The pairs of offsets, in the client and in its connection, that lead to the value `fd`.
pub fn socket_candidates(seen: &Observation, fd: u32, live: &dyn Memory) -> Vec<(u32, u32)> {
    let pairs = offsets(8).take(8).flat_map(|at| (8..96).step_by(4).map(move |inner| (at, inner)));
    let leads_to_fd = |&(at, inner): &(u32, u32)| {
        seen.entry_word(at).and_then(|connection| live.int(connection, inner)) == Some(fd)
    };
    pairs.filter(leads_to_fd).collect()
}

/// The same for Redis 5, whose client has the descriptor itself after its id.
pub fn bare_socket(seen: &Observation, fd: u32) -> Option<(u32, u32)> {
    (seen.entry_int(8) == Some(fd)).then_some((8, 0))
}

/// The client's first hash table: an empty one, between a timeout and a destination that are unset.
pub fn waited_keys(seen: &Observation, live: &dyn Memory) -> Option<u32> {
    // Two arrays of buckets with their sizes, and then -1 for "not growing".
    let empty = [[0; 64].as_slice(), &[0xff; 8]].concat();
    offsets(8).find(|&at| {
        seen.entry_word(at).is_some_and(|table| live.holds(table.wrapping_add(16), &empty))
            && [at - 8, at + 8].map(|neighbour| seen.entry_word(neighbour)) == [Some(0); 2]
    })
}

/// The offsets of the database in the client and of its number in the database, given commands
/// that were each run in another one.
pub fn database(seen: &[(u32, Observation)], live: &dyn Memory) -> Option<(u32, u32)> {
    let mut pairs = offsets(8).take(32).flat_map(|at| (0..256).step_by(4).map(move |id| (at, id)));
    pairs.find(|&(at, id)| {
        (seen.iter()).all(|(number, one)| {
            one.entry_word(at).and_then(|db| live.int(db, id)) == Some(*number)
        })
    })
}

/// The same from one command in database 0, if the server keeps its `count` databases in an array.
pub fn database_in_array(seen: &Observation, count: u32, live: &dyn Memory) -> Option<(u32, u32)> {
    // Fewer could count up by chance.
    const COUNTED: u32 = 8;
    const MAX_SIZE: u32 = 256;
    offsets(8).take(32).filter(|_| count >= COUNTED).find_map(|at| {
        let mut bytes = vec![0; (COUNTED * MAX_SIZE) as usize];
        live.read(seen.entry_word(at)?, &mut bytes)?;
        let array = Snapshot { regions: vec![(0, bytes)] };
        let mut shapes = (32..MAX_SIZE)
            .step_by(8)
            .flat_map(|size| (0..size).step_by(4).map(move |id| (size, id)));
        let counts_up = |&(size, id): &(u32, u32)| {
            (0..COUNTED).all(|number| array.int((number * size).into(), id) == Some(number))
        };
        Some((at, shapes.find(counts_up)?.1))
    })
}

/// The address in `globals` of the word that had the given value in each snapshot.
pub fn global_counter(
    globals: &std::ops::Range<u64>,
    readings: &[(&dyn Memory, u64)],
) -> Option<u64> {
    (globals.clone().step_by(8)).find(|&address| {
        readings.iter().all(|(memory, value)| memory.word(address, 0) == Some(*value))
    })
}

/// The address of the replication offset. On a server that never had a replica it is one zero
/// among many, so it is found by its neighbours: the two replication ids and the second offset.
pub fn replication_offset(
    globals: &std::ops::Range<u64>,
    memory: &dyn Memory,
    ids: [&str; 2],
    offsets: [i64; 2],
) -> Option<u64> {
    let both_ids = format!("{}\0{}\0", ids[0], ids[1]);
    let start = globals.clone().find(|&address| memory.holds(address, both_ids.as_bytes()))?;
    let after = start.checked_add(both_ids.len() as u64)?.checked_next_multiple_of(8)?;
    let expected = offsets.map(i64::to_le_bytes).concat();
    (after..after.saturating_add(64)).step_by(8).find(|&address| memory.holds(address, &expected))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_pointer_to_a_node_is_not_taken_for_the_list_of_replies() {
        const CLIENT: u64 = 0x1000;
        let [list, head, tail, block] = [0x2000, 0x3000, 0x4000, 0x5000];
        let memory = |ends: [u64; 2], fill: u64| {
            let words = [
                (CLIENT, vec![1, head, list]),
                (list, ends.to_vec()),
                (head, vec![0, tail, 0]),
                (tail, vec![head, 0, block]),
                (block, vec![1024, fill]),
            ];
            let regions = words.map(|(at, words)| (at, bytemuck::cast_slice(&words).to_vec()));
            Snapshot { regions: regions.into() }
        };
        let observation = |entry, exit| Observation {
            capture: Capture { client: CLIENT, entry, exit, ..Capture::default() },
            reply_len: 20,
            ..Observation::default()
        };
        let first = observation(memory([0; 2], 0), Snapshot::default());
        let listed = observation(memory([head, tail], 100), memory([head, tail], 120));
        assert_eq!(reply_list(&first, &listed), Some((16, block + 100)));
    }
}
