//! Notes what a request is about: its script, channel or pattern, or the lengths of its values.

use core::cell::Cell;

use crate::{
    abi::{MAX_KEY_LEN, MAX_KEYS, MAX_SCRIPT_LEN, content, topic},
    probe::{
        arguments,
        maps::{AGAIN, DONE, ROUNDS, STATE, repeat},
        memory::read,
        output::note,
    },
};

const SCRIPT_PIECE: u32 = 32_768;

pub struct State {
    /// The index of the next value, or the offset of the next piece of a script.
    cursor: Cell<u32>,
}

/// For the client in [`STATE`], once a note has been begun.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn note_request(content: u32) -> u32 {
    let cursor = &STATE.calls.request.cursor;
    match content {
        content::SCRIPT_BODY if note::ring_has_room() => {
            cursor.set(0);
            repeat(MAX_SCRIPT_LEN / SCRIPT_PIECE, note_script_piece);
        }
        content::SCRIPT_SHA | content::FUNCTION | content::PATTERN => note_argument(1),
        content::MATCH_OPTION => {
            // After the cursor come up to three options, each with a value.
            for index in [2, 4, 6] {
                if is_match_option(index) != 0 {
                    note_argument(index + 1);
                    break;
                }
            }
        }
        content::MESSAGE => {
            note_argument(1);
            note::push_number(arguments::get(2).map_or(0, |message| message.len));
            note::send(topic::NUMBERS);
        }
        content::VALUES_IN => {
            cursor.set(2);
            repeat(MAX_KEYS / ROUNDS, note_values);
            note::send(topic::NUMBERS);
        }
        _ => {}
    }
    0
}

#[inline(always)]
fn note_argument(index: u32) {
    if let Some(argument) = arguments::get(index).filter(|found| !found.is_integer) {
        note::send_text(argument.text, argument.len.min(MAX_KEY_LEN), argument.len);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn is_match_option(index: u32) -> u32 {
    const WORD: u64 = u64::from_le_bytes(*b"match\0\0\0");
    /// The bit that tells an ASCII letter's case, in each of its bytes.
    const CASE: u64 = 0x20_2020_2020;
    let option = arguments::get(index).filter(|found| found.len == 5 && !found.is_integer);
    let word = option.and_then(|option| read::<[u8; 5]>(option.text));
    word.is_some_and(|[a, b, c, d, e]| u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]) | CASE == WORD)
        .into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_script_piece() -> u32 {
    let cursor = &STATE.calls.request.cursor;
    let body = arguments::get(1).filter(|body| !body.is_integer && body.len <= MAX_SCRIPT_LEN);
    let Some(body) = body else { return DONE };
    let from = cursor.replace(cursor.get() + SCRIPT_PIECE);
    let len = (body.len - from).min(SCRIPT_PIECE);
    let sent = note::send_text(body.text + u64::from(from), len, body.len) != 0;
    if sent && from + len < body.len { AGAIN } else { DONE }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_values() -> u32 {
    repeat(ROUNDS, note_value)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_value() -> u32 {
    let cursor = &STATE.calls.request.cursor;
    let Some(value) = arguments::get(cursor.replace(cursor.get() + 2)) else { return DONE };
    note::push_number(value.len);
    AGAIN
}
