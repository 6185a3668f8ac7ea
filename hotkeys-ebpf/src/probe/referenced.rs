//! Valkey 9.0.0 sends a long string without copying it, and leaves it out of its count of reply bytes.
//! This adds those strings up from its [`chunk`]s.

use core::cell::Cell;

use super::{
    arguments,
    maps::{self, AGAIN, DONE, ROUNDS, STATE, repeat},
    memory::read,
};
use crate::abi::{Layout, MAX_STEPS, chunk};

/// In a block of the list: its size, fill, last header and a flag come first.
const BLOCK_CONTENTS: u64 = 25;

pub struct State {
    client_id: Cell<u64>,
    /// The bytes of the strings met since the client's command began.
    total: Cell<u64>,
    /// How far its output has been read: a node of the list or 0 for the fixed buffer, and the fill.
    node: Cell<u64>,
    fill: Cell<u64>,
    next_node: Cell<u64>,
    /// Addresses in the buffer being read: the next item, the first new byte, and the end.
    cursor: Cell<u64>,
    new_from: Cell<u64>,
    end: Cell<u64>,
    references_left: Cell<u64>,
}

/// Called as a command of the client in [`STATE`] begins. Returns the total so far.
#[inline(always)]
pub fn begin(layout: &Layout) -> Option<u64> {
    let state = &STATE.arguments.referenced;
    if layout.chunks_buffer == 0 {
        return Some(0);
    }
    // Nothing is sent, so nothing moves, while a transaction runs.
    if STATE.calls.depth.get() == 0 || state.client_id.get() != STATE.client.get(0) {
        state.client_id.set(STATE.client.get(0));
        state.total.set(0);
        let last = read::<u64>(STATE.client.get::<u64>(layout.chunks_list) + 8)?;
        state.node.set(last);
        state.fill.set(match last {
            0 => STATE.client.get(layout.chunks_fill),
            _ => read(read::<u64>(last + 16)? + 8)?,
        });
    }
    Some(state.total.get())
}

/// The total, with what the running command of `client` has added.
#[inline(always)]
pub fn total(layout: &Layout, client: u64) -> Option<u64> {
    let state = &STATE.arguments.referenced;
    if layout.chunks_buffer == 0
        || STATE.calls.depth.get() == 0
        || read(client) != Some(state.client_id.get())
    {
        return Some(0);
    }
    (read_new_chunks(client) != 0).then(|| state.total.get())
}

/// Returns 0 if the output could not be read to its end.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_new_chunks(client: u64) -> u32 {
    let state = &STATE.arguments.referenced;
    let resume = || {
        let layout = &maps::config()?.layout;
        let field = |offset: u32| read::<u64>(client + u64::from(offset));
        if state.node.get() != 0 {
            return open_block(state.node.get(), state.fill.get());
        }
        state.next_node.set(read(field(layout.chunks_list)?)?);
        open(field(layout.chunks_buffer)?, state.fill.get(), field(layout.chunks_fill)?);
        Some(())
    };
    if resume().is_none() {
        return 0;
    }
    repeat(MAX_STEPS / ROUNDS, read_chunk_items);
    (state.next_node.get() == 0 && state.cursor.get() == state.end.get()).into()
}

#[inline(always)]
fn open(contents: u64, old_fill: u64, fill: u64) {
    let state = &STATE.arguments.referenced;
    state.cursor.set(if fill > old_fill { contents } else { contents + fill });
    state.new_from.set(contents + old_fill);
    state.end.set(contents + fill);
    state.fill.set(fill);
    state.references_left.set(0);
}

#[inline(always)]
fn open_block(node: u64, old_fill: u64) -> Option<()> {
    let state = &STATE.arguments.referenced;
    let [_previous, next, block] = read::<[u64; 3]>(node)?;
    let [fill, _last_header, flags] = read::<[u64; 3]>(block + 8)?;
    let has_chunks = flags & 1 == 1;
    state.node.set(node);
    state.next_node.set(next);
    open(block + BLOCK_CONTENTS, if has_chunks { old_fill } else { fill }, fill);
    Some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_chunk_items() -> u32 {
    repeat(ROUNDS, read_chunk_item)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_chunk_item() -> u32 {
    let state = &STATE.arguments.referenced;
    let read = if state.references_left.get() > 0 {
        read_reference()
    } else if state.cursor.get() < state.end.get() {
        read_header()
    } else if state.next_node.get() != 0 {
        open_block(state.next_node.get(), 0)
    } else {
        None
    };
    if read.is_some() { AGAIN } else { DONE }
}

#[inline(always)]
fn read_header() -> Option<()> {
    let state = &STATE.arguments.referenced;
    let [len, _, kind] = read::<[u64; 3]>(state.cursor.get())?;
    let contents = state.cursor.get() + chunk::HEADER;
    if len > state.end.get().saturating_sub(contents) {
        // A fixed buffer of plain replies, whose first bytes make a huge number.
        state.cursor.set(state.end.get());
    } else if kind as u8 == 0 {
        state.cursor.set(contents + len);
    } else {
        let old = state.new_from.get().saturating_sub(contents).min(len);
        state.cursor.set(contents + old);
        state.references_left.set((len - old) / chunk::REFERENCE_LEN);
    }
    Some(())
}

#[inline(always)]
fn read_reference() -> Option<()> {
    let state = &STATE.arguments.referenced;
    let len = u64::from(arguments::string_len(read(state.cursor.get() + 8)?)?);
    // "$length\r\ntext\r\n"
    maps::add(&state.total, u64::from(arguments::digits(len)) + len + 5);
    maps::add(&state.cursor, chunk::REFERENCE_LEN);
    state.references_left.set(state.references_left.get() - 1);
    Some(())
}
