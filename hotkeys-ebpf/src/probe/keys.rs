//! Finds a command's keys by its [`Rule`](crate::abi::Rule) and gathers their names.

use core::cell::Cell;

use super::{
    arguments,
    maps::{self, AGAIN, DONE, ROUNDS, RULES, STATE, repeat},
    memory::Buffer,
    output, slot,
};
use crate::abi::{KEYWORD_LEN, KeySpec, MAX_KEY_SPECS, MAX_KEYS, MAX_STEPS, Record, flag};

pub struct State {
    count: Cell<u32>,
    /// The record's flags, as far as the keys decide them.
    flags: Cell<u32>,
    cursor: Cell<i64>,
    step: Cell<i64>,
    /// Keys left in the current run.
    remaining: Cell<u32>,
    keyword: Buffer<KEYWORD_LEN>,
    keyword_lens: Cell<[u32; 2]>,
    search_limit: Cell<u32>,
    keyword_found: Cell<bool>,
    word: Buffer<KEYWORD_LEN>,
}

/// Sets the record's key count and flags. Names are gathered if it is `NAMED` and stays so.
#[inline(always)]
pub fn gather(record: &mut Record) {
    let state = &STATE.keys;
    state.count.set(0);
    state.flags.set(record.flags);
    for spec in 0..MAX_KEY_SPECS as u32 {
        if gather_run(record.command.into(), spec) == DONE {
            break;
        }
    }
    record.key_count = state.count.get();
    record.flags = state.flags.get();
}

#[inline(always)]
fn raise(flag: u32) {
    STATE.keys.flags.set(STATE.keys.flags.get() | flag);
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn gather_run(command: u32, index: u32) -> u32 {
    let state = &STATE.keys;
    let Some(rule) = RULES.get(command).filter(|rule| index < rule.spec_count) else {
        return DONE;
    };
    let spec = &rule.specs[super::memory::opaque(index.into()) as usize % MAX_KEY_SPECS];
    if let Some((first, count)) = locate_run(spec) {
        state.cursor.set(first.into());
        state.step.set(spec.step.into());
        state.remaining.set(count);
        repeat(MAX_KEYS / ROUNDS, gather_keys);
        state.count.set(state.count.get() + state.remaining.get());
    }
    if index + 1 < rule.spec_count { AGAIN } else { DONE }
}

/// The index of the run's first key and the number of its keys. A malformed command has none.
#[inline(always)]
fn locate_run(spec: &KeySpec) -> Option<(u32, u32)> {
    let argc = STATE.arguments.count.get();
    let begin = if spec.keyword_len == 0 { spec.begin as u32 } else { after_keyword(spec)? };
    if begin >= argc || spec.step == 0 {
        return None;
    }
    let (first, last) = if spec.counted != 0 {
        let first = begin + spec.first;
        let count = i64::from(number_at(begin + spec.count_at));
        (first, i64::from(first) + (count - 1) * i64::from(spec.step))
    } else if spec.last >= 0 {
        (begin, i64::from(begin) + i64::from(spec.last))
    } else if spec.limit > 1 {
        (begin, i64::from(begin + (argc - begin) / spec.limit) + i64::from(spec.last))
    } else {
        (begin, i64::from(argc) + i64::from(spec.last))
    };
    if last < first.into() || last >= argc.into() {
        return None;
    }
    if spec.skip_empty != 0 && arguments::get(first)?.len == 0 {
        return None;
    }
    Some((first, (last as u32 - first) / spec.step + 1))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn gather_keys() -> u32 {
    repeat(ROUNDS, gather_key)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn gather_key() -> u32 {
    let state = &STATE.keys;
    let is_first = state.count.get() == 0;
    if !is_first && (state.flags.get() & flag::NAMED == 0 || state.count.get() >= MAX_KEYS) {
        return DONE;
    }
    if take_key(is_first).is_none() {
        raise(flag::INEXACT);
    }
    state.count.set(state.count.get() + 1);
    state.cursor.set(state.cursor.get() + state.step.get());
    state.remaining.set(state.remaining.get() - 1);
    if state.remaining.get() > 0 { AGAIN } else { DONE }
}

#[inline(always)]
fn take_key(is_first: bool) -> Option<()> {
    let state = &STATE.keys;
    let options = &maps::config()?.options;
    // All keys of a command share a slot, so the first one decides.
    let decides_slot = is_first && options.filter_slots != 0;
    if !decides_slot {
        if is_first {
            raise(flag::SELECTED);
        }
        if state.flags.get() & flag::NAMED == 0 {
            return Some(());
        }
    }
    let key = arguments::get(state.cursor.get() as u32)?;
    output::append_name(&key)?;
    if decides_slot {
        match slot::first_name_is_selected(&key) {
            Some(true) => raise(flag::SELECTED),
            Some(false) => {}
            None => raise(flag::INEXACT),
        }
        if state.flags.get() & flag::SELECTED == 0 && options.name_unselected == 0 {
            state.flags.set(state.flags.get() & !flag::NAMED);
        }
        if state.flags.get() & flag::NAMED == 0 {
            output::discard_names();
        }
    }
    Some(())
}

/// The index that follows the spec's keyword, if the command has it.
#[inline(always)]
fn after_keyword(spec: &KeySpec) -> Option<u32> {
    let state = &STATE.keys;
    let backwards = spec.begin < 0;
    let origin = if backwards { STATE.arguments.count.get() } else { 0 };
    state.cursor.set(i64::from(origin) + i64::from(spec.begin));
    state.step.set(if backwards { -1 } else { 1 });
    state.keyword.put(0, spec.keyword);
    state.keyword_lens.set([spec.keyword_len, spec.short_keyword_len]);
    state.search_limit.set(spec.search_limit);
    state.keyword_found.set(false);
    if repeat(MAX_STEPS / ROUNDS, search_arguments) == AGAIN {
        raise(flag::INEXACT);
    }
    state.keyword_found.get().then(|| state.cursor.get() as u32 + 1)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn search_arguments() -> u32 {
    repeat(ROUNDS, search_argument)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn search_argument() -> u32 {
    let state = &STATE.keys;
    let index = state.cursor.get();
    if index <= state.search_limit.get().into() || index >= STATE.arguments.count.get().into() {
        return DONE;
    }
    if is_keyword(index as u32).is_some() {
        state.keyword_found.set(true);
        return DONE;
    }
    state.cursor.set(index + state.step.get());
    AGAIN
}

#[inline(always)]
fn is_keyword(index: u32) -> Option<()> {
    /// The bit that tells an ASCII letter's case, in every byte.
    const CASE: u64 = 0x2020_2020_2020_2020;
    let state = &STATE.keys;
    let argument = arguments::get(index)?;
    let [len, short_len] = state.keyword_lens.get();
    if argument.is_integer
        || argument.len == 0
        || (argument.len != len && argument.len != short_len)
    {
        return None;
    }
    // Laid over the keyword, so that only the argument's own bytes can differ.
    let [x, y] = state.keyword.get::<[u64; 2]>(0);
    state.word.put(0, [x, y]);
    state.word.load(0, argument.text, argument.len)?;
    let [a, b] = state.word.get::<[u64; 2]>(0);
    (((a ^ x) | (b ^ y)) & !CASE == 0).then_some(())
}

/// The argument as a count, or 0 if it is none.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn number_at(index: u32) -> u32 {
    const MAX_DIGITS: u32 = 9;
    let word = &STATE.keys.word;
    let Some(argument) = arguments::get(index).filter(|found| found.len <= MAX_DIGITS) else {
        return 0;
    };
    if argument.is_integer {
        return (argument.text as i64).max(0) as u32;
    }
    if word.load(0, argument.text, argument.len).is_none() {
        raise(flag::INEXACT);
        return 0;
    }
    let mut number = 0;
    for position in 0..MAX_DIGITS {
        if position >= argument.len {
            break;
        }
        let digit = word.get::<u8>(position).wrapping_sub(b'0');
        if digit > 9 {
            return 0;
        }
        number = number * 10 + u32::from(digit);
    }
    number
}
