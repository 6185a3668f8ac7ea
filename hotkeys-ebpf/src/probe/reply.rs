//! Measures a reply as the growth of the client's output between two moments.

pub mod walk;

use core::cell::Cell;

use super::{
    maps::{self, AGAIN, DONE, ROUNDS, STATE, repeat},
    memory::read,
    referenced,
};
use crate::abi::{Contents, Layout, MAX_STEPS};

/// How much output a client has.
#[derive(Clone, Copy, Default)]
pub struct Position {
    /// The server's counter of reply bytes if it has one, else the fill of the fixed buffer.
    pub fill: u64,
    /// Blocks in the overflow list, and the bytes in the last of them.
    pub blocks: u64,
    pub last_block_fill: u64,
}

pub struct State {
    node: Cell<u64>,
    remaining: Cell<u64>,
    bytes: Cell<u64>,
    walk: walk::State,
}

/// The position of the client in [`STATE`].
#[inline(always)]
pub fn position(layout: &Layout) -> Option<Position> {
    if layout.reply_counter != 0 {
        return Some(Position {
            fill: STATE.client.get::<u64>(layout.reply_counter) + referenced::begin(layout)?,
            ..Position::default()
        });
    }
    let (last, blocks) = list(layout)?;
    Some(Position {
        fill: STATE.client.get::<u32>(layout.reply_fill).into(),
        blocks,
        last_block_fill: if blocks == 0 { 0 } else { block(last)?.1 },
    })
}

/// The position of `client` by its buffers, even if the server has a counter, and its list's last node.
#[inline(always)]
pub fn stored(contents: &Contents, client: u64) -> Option<(Position, u64)> {
    (contents.list != 0).then_some(())?;
    let fill = read::<u32>(client + u64::from(contents.fill))?.into();
    let list = read::<u64>(client + u64::from(contents.list))?;
    let last = read::<u64>(list + 8)?;
    if last == 0 {
        return Some((Position { fill, ..Position::default() }, 0));
    }
    Some((Position { fill, blocks: read(list + 40)?, last_block_fill: block(last)?.1 }, last))
}

/// What [`stored_since`] returns if it cannot tell.
pub const UNKNOWN: u64 = u64::MAX;

/// Bytes added to the buffers of `client` since that position, or 0 if its list is empty.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn stored_since(client: u64, fill: u64, blocks: u64, last_block_fill: u64) -> u64 {
    let before = Position { fill, blocks, last_block_fill };
    match maps::config().and_then(|config| stored(&config.contents, client)) {
        Some((now, _)) if now.blocks == 0 => 0,
        Some((now, last)) => growth(&before, now.fill, last, now.blocks).unwrap_or(UNKNOWN),
        None => UNKNOWN,
    }
}

/// Bytes added to the output of `client` since `before`.
#[inline(always)]
pub fn bytes_since(layout: &Layout, client: u64, before: &Position) -> Option<u64> {
    if layout.reply_counter != 0 {
        let counted = read::<u64>(client + u64::from(layout.reply_counter))?;
        return (counted + referenced::total(layout, client)?).checked_sub(before.fill);
    }
    let from = layout.reply_list.min(layout.reply_fill);
    STATE.client.load(from, client + u64::from(from), layout.client_len - from)?;
    let (last, blocks) = list(layout)?;
    growth(before, STATE.client.get::<u32>(layout.reply_fill).into(), last, blocks)
}

#[inline(always)]
fn growth(before: &Position, fill: u64, last: u64, blocks: u64) -> Option<u64> {
    let in_buffer = fill.checked_sub(before.fill)?;
    // The new blocks, and the one that was last before, which may have grown.
    let to_visit = blocks.checked_sub(before.blocks)? + u64::from(before.blocks > 0);
    if to_visit == 0 {
        return Some(in_buffer);
    }
    let state = &STATE.reply;
    state.node.set(last);
    state.remaining.set(to_visit);
    state.bytes.set(0);
    repeat(MAX_STEPS / ROUNDS, measure_blocks);
    if state.remaining.get() > 0 {
        return None;
    }
    Some(in_buffer + state.bytes.get().checked_sub(before.last_block_fill)?)
}

/// The last node and the length of the overflow list of the client in [`STATE`].
#[inline(always)]
fn list(layout: &Layout) -> Option<(u64, u64)> {
    if layout.reply_list_size != 0 && STATE.client.get::<u64>(layout.reply_list_size) == 0 {
        return Some((0, 0));
    }
    let [_first, last, _, _, _, len] = read::<[u64; 6]>(STATE.client.get(layout.reply_list))?;
    Some((last, len))
}

/// The node before `node`, and the bytes used in `node`'s block.
#[inline(always)]
fn block(node: u64) -> Option<(u64, u64)> {
    let [previous, _next, block] = read::<[u64; 3]>(node)?;
    // A length that is yet to be filled in has a node but no block.
    let used = if block == 0 { 0 } else { read::<u64>(block + 8)? };
    Some((previous, used))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn measure_blocks() -> u32 {
    repeat(ROUNDS, measure_block)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn measure_block() -> u32 {
    let state = &STATE.reply;
    let Some((previous, used)) = block(state.node.get()) else { return DONE };
    maps::add(&state.bytes, used);
    state.node.set(previous);
    state.remaining.set(state.remaining.get() - 1);
    if state.remaining.get() > 0 { AGAIN } else { DONE }
}
