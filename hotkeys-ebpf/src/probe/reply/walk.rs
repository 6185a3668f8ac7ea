//! Reads the lines of a reply where it waits to be sent, and steps over the strings between them.
//!
//! The text lies in the client's fixed buffer and then in the blocks of its list. Where the server
//! avoids copying large strings, a block may hold chunks instead, each of text or of references. The
//! daemon holds what is noted here against the reply's size or the command's keys, so a shape that
//! is misread only loses the note.

use core::cell::Cell;

use crate::{
    abi::{Contents, MAX_KEY_LEN, MAX_STEPS, chunk, content, topic},
    probe::{
        arguments,
        maps::{self, AGAIN, DONE, ROUNDS, STATE, repeat},
        memory::{Buffer, opaque, read},
        output::note,
    },
};

const WINDOW: usize = 256;
/// A block begins with its size and its fill. Redis may add a flag that says that it holds chunks,
/// and Valkey a pointer to the last of them.
const PLAIN_BLOCK: u32 = 16;
const FLAGGED_BLOCK: u32 = 17;
/// A chunk begins with its length. Redis' header then ends with its type, and has one reference at most.
const FLAGGED_CHUNK: u64 = 9;

pub struct State {
    content: Cell<u32>,
    /// What is left of the current run of text. A string takes the cursor past its end.
    text: Span,
    /// What is left of the current block's chunks, and of the current chunk's references.
    chunks: Span,
    chunk_header: Cell<u64>,
    references: Span,
    /// Where the reply begins in that block. It may lengthen an earlier reply's last chunk.
    floor: Cell<u64>,
    /// The next node of the list, and how much of its block is earlier output.
    node: Cell<u64>,
    earlier: Cell<u64>,
    /// A copy of some of the text, and which.
    window: Buffer<WINDOW>,
    copied: Span,
    /// The line so far, and the lines before it.
    line_len: Cell<u32>,
    line_type: Cell<u8>,
    number: Cell<u32>,
    lines: Cell<u32>,
}

struct Span {
    at: Cell<u64>,
    end: Cell<u64>,
}

impl Span {
    #[inline(always)]
    fn set(&self, at: u64, end: u64) {
        self.at.set(at);
        self.end.set(end);
    }

    #[inline(always)]
    fn is_empty(&self) -> bool {
        self.at.get() >= self.end.get()
    }
}

/// Notes what `content` asks of the output that `client` has gained since its buffer held `fill`
/// bytes and its list ended with `node`, if any, whose block held `earlier`.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn note_reply(content: u32, client: u64, fill: u64, node: u64, earlier: u64) -> u32 {
    let state = &STATE.reply.walk;
    state.content.set(content);
    state.node.set(node);
    state.earlier.set(earlier);
    if maps::config().and_then(|config| open(&config.contents, client, fill)).is_none() {
        return 0;
    }
    repeat(MAX_STEPS / ROUNDS, walk_steps);
    if matches!(content, content::MESSAGE | content::VALUES_OUT) {
        note::send(topic::NUMBERS);
    }
    1
}

#[inline(always)]
fn open(contents: &Contents, client: u64, fill: u64) -> Option<()> {
    let state = &STATE.reply.walk;
    (contents.buffer != 0).then_some(())?;
    state.text.set(0, 0);
    state.chunks.set(0, 0);
    state.references.set(0, 0);
    state.copied.set(0, 0);
    state.line_len.set(0);
    state.lines.set(0);
    if state.node.get() == 0 {
        let field = client + u64::from(contents.buffer);
        let buffer = if contents.buffer_is_pointer != 0 { read(field)? } else { field };
        let end = u64::from(read::<u32>(client + u64::from(contents.fill))?);
        state.text.set(buffer + fill.min(end), buffer + end);
        state.node.set(read(read(client + u64::from(contents.list))?)?);
    }
    Some(())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_steps() -> u32 {
    repeat(ROUNDS, walk_step)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn walk_step() -> u32 {
    let state = &STATE.reply.walk;
    let went_on = if !state.text.is_empty() {
        take_byte()
    } else if !state.references.is_empty() {
        take_reference()
    } else if !state.chunks.is_empty() {
        take_chunk()
    } else {
        take_block()
    };
    went_on.map_or(DONE, |()| AGAIN)
}

#[inline(always)]
fn take_byte() -> Option<()> {
    let state = &STATE.reply.walk;
    let at = state.text.at.get();
    if at < state.copied.at.get() || at >= state.copied.end.get() {
        let len = (state.text.end.get() - at).min(WINDOW as u64);
        state.window.load(0, at, len as u32)?;
        state.copied.set(at, at + len);
    }
    let byte = state.window.get::<u8>(opaque(at - state.copied.at.get()) as u32);
    state.text.at.set(at + 1);
    if state.line_len.replace(state.line_len.get() + 1) == 0 {
        state.line_type.set(byte);
        state.number.set(0);
    } else if byte.is_ascii_digit() {
        state.number.set(state.number.get().wrapping_mul(10).wrapping_add((byte - b'0').into()));
    } else if byte == b'-' {
        // A nil.
        state.line_type.set(b'_');
    } else if byte == b'\n' {
        return end_line();
    }
    Some(())
}

#[inline(always)]
fn end_line() -> Option<()> {
    let state = &STATE.reply.walk;
    let (line_type, number, at) = (state.line_type.get(), state.number.get(), state.text.at.get());
    let (line_len, earlier_lines) =
        (state.line_len.replace(0), state.lines.replace(state.lines.get() + 1));
    match state.content.get() {
        content::VALUES_OUT => {
            let string = if line_type == b'$' { number.wrapping_add(2) } else { 0 };
            note::push_number(line_len.wrapping_add(string));
            state.text.at.set(at + u64::from(string));
            Some(())
        }
        content::MESSAGE => {
            if line_type == b':' {
                note::push_number(number);
            }
            None
        }
        content::STREAMS if earlier_lines == 0 && number != 1 => None,
        _ if line_type == b'$' => {
            let len = number.min(MAX_KEY_LEN);
            if at + u64::from(len) <= state.text.end.get() {
                note::send_text(at, len, number);
            }
            None
        }
        _ => matches!(line_type, b'*' | b'%').then_some(()),
    }
}

#[inline(always)]
fn take_reference() -> Option<()> {
    let state = &STATE.reply.walk;
    (state.content.get() == content::VALUES_OUT).then_some(())?;
    let at = state.references.at.get();
    state.references.at.set(at + chunk::REFERENCE_LEN);
    arguments::begin_made_up();
    arguments::push_made_up(read(at)?);
    let len = arguments::get(1)?.len;
    let mut size = len + "$0\r\n\r\n".len() as u32;
    let mut power = 10_u64;
    for _ in 0..9 {
        size += u32::from(u64::from(len) >= power);
        power *= 10;
    }
    note::push_number(size);
    Some(())
}

#[inline(always)]
fn take_chunk() -> Option<()> {
    let state = &STATE.reply.walk;
    let (at, header) = (state.chunks.at.get(), state.chunk_header.get());
    let is_flagged = header == FLAGGED_CHUNK;
    let len = read::<u64>(at)?;
    let chunk_type = read::<u8>(at + if is_flagged { header - 1 } else { chunk::TYPE_AT })?;
    let (start, end) = (at + header, at + header + len);
    (start <= end && end <= state.chunks.end.get()).then_some(())?;
    state.chunks.at.set(end);
    let start = start.max(state.floor.get()).min(end);
    if chunk_type & 1 == 0 {
        go_on_in(start, end);
    } else {
        state.references.set(start, if is_flagged { end.min(start + 1) } else { end });
    }
    Some(())
}

#[inline(always)]
fn take_block() -> Option<()> {
    let state = &STATE.reply.walk;
    let block_text = maps::config()?.contents.block_text;
    (state.node.get() != 0 && block_text != 0).then_some(())?;
    let [next, block] = read::<[u64; 2]>(state.node.get() + 8)?;
    state.node.set(next);
    let [used, mark] = read::<[u64; 2]>(block + 8)?;
    let text = block + u64::from(block_text);
    let (start, end) = (text + state.earlier.replace(0).min(used), text + used);
    let chunk_header = match block_text {
        PLAIN_BLOCK => 0,
        FLAGGED_BLOCK => u64::from(mark as u8 != 0) * FLAGGED_CHUNK,
        _ if mark < text || mark >= end => 0,
        // The last chunk ends where the block's text does.
        _ => (end - mark).checked_sub(read(mark)?)?,
    };
    if chunk_header == 0 {
        go_on_in(start, end);
    } else {
        state.chunk_header.set(chunk_header);
        state.chunks.set(text, end);
        state.floor.set(start);
    }
    Some(())
}

/// Turns to the next run of text, past what is left of a string.
#[inline(always)]
fn go_on_in(start: u64, end: u64) {
    let text = &STATE.reply.walk.text;
    text.set(start + (text.at.get() - text.end.get()), end);
}
