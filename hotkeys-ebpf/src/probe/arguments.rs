//! A command's arguments: where each one's text is, and how many bytes the request took.

use core::cell::Cell;

use super::{
    maps::{self, AGAIN, DONE, ROUNDS, STATE, repeat},
    memory::{Buffer, read},
    peer, referenced,
};
use crate::abi::{Layout, MAX_STEPS};

const ENCODING_INTEGER: u8 = 1;
const ENCODING_EMBEDDED: u8 = 8;
const REQUEST_INLINE: u32 = 1;
const PAGE: u64 = 4096;
pub const OBJECT_COPY: u64 = 64;
/// Pointers of `argv` fetched by one read.
const BATCH: u32 = 32;

pub struct State {
    argv: Cell<u64>,
    pub count: Cell<u32>,
    /// The index just past the pointers in `batch`, rounded up to a whole batch; 0 if it is empty.
    batch_end: Cell<u32>,
    batch: Buffer<{ BATCH as usize * 8 }>,
    /// The argument that `locate` found last, and its index plus one.
    found: Cell<Argument>,
    found_end: Cell<u32>,
    /// A copy of the start of its object, where a short string has its length and its text.
    pub object: Buffer<{ OBJECT_COPY as usize }>,
    cursor: Cell<u32>,
    text_bytes: Cell<u64>,
    length_digits: Cell<u64>,
    pub referenced: referenced::State,
}

#[derive(Clone, Copy)]
pub struct Argument {
    /// The text's address, or the integer itself.
    pub text: u64,
    pub len: u32,
    pub is_integer: bool,
    /// Where all of the text is in the copy of the object; 0 if it is not.
    pub copied_at: u8,
}

/// Turns to the arguments of the client in [`STATE`].
#[inline(always)]
pub fn open(layout: &Layout) {
    let state = &STATE.arguments;
    state.argv.set(STATE.client.get(layout.argv));
    state.count.set(STATE.client.get(layout.argc));
    state.batch_end.set(0);
    state.found_end.set(0);
    peer::stand_in_for_connection(layout);
}

/// Turns to arguments that are in no array of the server's. The command's name is left out.
#[inline(always)]
pub fn begin_made_up() {
    let state = &STATE.arguments;
    state.count.set(1);
    state.batch_end.set(BATCH);
    state.found_end.set(0);
}

/// Returns false if there is no room for `object`.
#[inline(always)]
pub fn push_made_up(object: u64) -> bool {
    let state = &STATE.arguments;
    let fits = state.count.get() < BATCH;
    if fits {
        state.batch.put(state.count.get() * 8, object);
        state.count.set(state.count.get() + 1);
    }
    fits
}

#[inline(always)]
pub fn get(index: u32) -> Option<Argument> {
    let state = &STATE.arguments;
    (state.found_end.get() == index + 1 || locate_argument(index) != 0).then(|| state.found.get())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn locate_argument(index: u32) -> u32 {
    let state = &STATE.arguments;
    state.found_end.set(0);
    let found = maps::config().and_then(|config| describe(&config.layout, object_at(index)?));
    let Some(argument) = found else { return 0 };
    state.found.set(argument);
    state.found_end.set(index + 1);
    1
}

#[inline(always)]
fn object_at(index: u32) -> Option<u64> {
    let state = &STATE.arguments;
    if index >= state.count.get() {
        return None;
    }
    let first = index & !(BATCH - 1);
    if state.batch_end.get() != first + BATCH {
        let pointers = (state.count.get() - first).min(BATCH);
        state.batch_end.set(0);
        state.batch.load(0, state.argv.get() + u64::from(first) * 8, pointers * 8)?;
        state.batch_end.set(first + BATCH);
    }
    Some(state.batch.get((index - first) * 8))
}

#[inline(always)]
fn describe(layout: &Layout, object: u64) -> Option<Argument> {
    // An object has 16 bytes at least; what lies beyond them may be on an unmapped page.
    let copied = (PAGE - object % PAGE).clamp(16, OBJECT_COPY);
    let copy = &STATE.arguments.object;
    copy.load(0, object, copied as u32)?;
    let [header, second] = copy.get::<[u64; 2]>(0);
    let encoding = header as u8 >> 4;
    if encoding == ENCODING_INTEGER {
        let len = digits((second as i64).unsigned_abs()) + u32::from((second as i64) < 0);
        return Some(Argument { text: second, len, is_integer: true, copied_at: 0 });
    }

    let text = if encoding == ENCODING_EMBEDDED && layout.embedded_text != 0 {
        let gap = if (header >> 32) as u32 & layout.embedded_gap_flag == 0 { 0 } else { 8 };
        object + u64::from(layout.embedded_text) + gap
    } else {
        second
    };
    // A short string's header is three bytes: length, capacity, and a type of 1.
    let at = text.wrapping_sub(object);
    if (11..=copied).contains(&at) && copy.get::<u8>(at as u32 - 1) & 7 == 1 {
        let len = u32::from(copy.get::<u8>(at as u32 - 3));
        let copied_at = if at + u64::from(len) <= copied { at as u8 } else { 0 };
        return Some(Argument { text, len, is_integer: false, copied_at });
    }
    Some(Argument { text, len: string_len(text)?, is_integer: false, copied_at: 0 })
}

/// The byte before an sds string gives the width of the length and capacity that precede it.
#[inline(always)]
pub fn string_len(text: u64) -> Option<u32> {
    if text % PAGE >= 9 {
        let [a, b, c, d, e, f, g, _, kind] = read::<[u8; 9]>(text - 9)?;
        return match kind & 7 {
            0 => Some(u32::from(kind >> 3)),
            1 => Some(g.into()),
            2 => Some(u16::from_le_bytes([e, f]).into()),
            3 => Some(u32::from_le_bytes([a, b, c, d])),
            _ => None,
        };
    }
    let kind = read::<u8>(text - 1)?;
    match kind & 7 {
        0 => Some(u32::from(kind >> 3)),
        1 => read::<u8>(text - 3).map(u32::from),
        2 => read::<u16>(text - 5).map(u32::from),
        3 => read::<u32>(text - 9),
        _ => None,
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn digits(number: u64) -> u32 {
    let mut digits = 1;
    let mut power = 10_u64;
    while digits < 19 && number >= power {
        digits += 1;
        power *= 10;
    }
    digits
}

/// The request's size on the wire, and whether all of it was measured. `word_len` remembers the
/// length of the command's first word.
#[inline(always)]
pub fn request_bytes(layout: &Layout, queued: bool, word_len: &Cell<u32>) -> (u64, bool) {
    // While a transaction runs, the client's fields describe the `EXEC`.
    if layout.request_counter != 0 && !queued {
        return (STATE.client.get(layout.request_counter), true);
    }
    let state = &STATE.arguments;
    if word_len.get() == 0 {
        word_len.set(get(0).map_or(0, |word| word.len));
    }
    state.cursor.set(1);
    state.text_bytes.set(word_len.get().into());
    state.length_digits.set(digits(word_len.get().into()).into());
    repeat(MAX_STEPS / ROUNDS, measure_arguments);

    let count = u64::from(state.count.get());
    let text = state.text_bytes.get();
    let inline = !queued && STATE.client.get::<u32>(layout.request_type) == REQUEST_INLINE;
    let bytes = if inline {
        // Spaces between the arguments, and CRLF.
        text + count + 1
    } else {
        // "*count\r\n", then "$length\r\ntext\r\n" for each.
        u64::from(digits(count)) + 3 + state.length_digits.get() + text + count * 5
    };
    (bytes, word_len.get() > 0 && state.cursor.get() == state.count.get())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn measure_arguments() -> u32 {
    repeat(ROUNDS, measure_argument)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn measure_argument() -> u32 {
    let state = &STATE.arguments;
    let index = state.cursor.get();
    let Some(argument) = get(index) else { return DONE };
    maps::add(&state.text_bytes, argument.len.into());
    maps::add(&state.length_digits, digits(argument.len.into()).into());
    state.cursor.set(index + 1);
    if index + 1 < state.count.get() { AGAIN } else { DONE }
}
