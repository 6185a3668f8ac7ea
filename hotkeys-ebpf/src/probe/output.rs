//! Builds records and writes them to the ring.

pub mod note;

use core::cell::Cell;

use aya_ebpf::{bindings::BPF_RB_NO_WAKEUP, helpers::generated::bpf_ringbuf_output};
use bytemuck::Zeroable;

use super::{
    arguments::{Argument, OBJECT_COPY},
    maps::{self, RECORDS, STATE},
    memory::{Buffer, opaque},
};
use crate::abi::{INTEGER_KEY, MAX_KEY_LEN, Record, kind};

const CAPACITY: usize = 32_768;
const HEADER: u32 = size_of::<Record>() as u32;

/// One buffer serves all frames: a command sends its names ahead before it runs another.
pub struct State {
    pub buffer: Buffer<CAPACITY>,
    names_len: Cell<u32>,
    note: note::State,
}

#[inline(always)]
pub fn discard_names() {
    STATE.output.names_len.set(0);
}

/// Where the first name's text is in the buffer.
pub const FIRST_NAME: u32 = HEADER + 4;

#[inline(always)]
pub fn append_name(key: &Argument) -> Option<()> {
    let output = &STATE.output;
    if HEADER + output.names_len.get() + 4 + MAX_KEY_LEN >= CAPACITY as u32 {
        send_names_ahead();
    }
    let at = HEADER + output.names_len.get();
    let stored = if key.is_integer {
        output.buffer.put(at, INTEGER_KEY);
        output.buffer.put(at + 4, key.text);
        8
    } else {
        let stored = key.len.min(MAX_KEY_LEN);
        output.buffer.put(at, key.len);
        if key.copied_at == 0 {
            output.buffer.load(at + 4, key.text, stored)?;
        } else {
            // Whole words, of which only the key's own bytes are ever sent.
            for offset in (0..OBJECT_COPY as u32 - 8).step_by(8) {
                if offset < stored {
                    let word: u64 = STATE.arguments.object.get(u32::from(key.copied_at) + offset);
                    output.buffer.put(at + 4 + offset, word);
                }
            }
        }
        stored
    };
    output.names_len.set(at + 4 + stored - HEADER);
    Some(())
}

#[inline(always)]
fn send_names_ahead() {
    let output = &STATE.output;
    output.buffer.put(
        0,
        Record { kind: kind::MORE_KEYS, sequence: STATE.calls.sequence.get(), ..Record::zeroed() },
    );
    // If this is lost, the daemon sees fewer names than keys and counts their share as such.
    send_buffer(HEADER + output.names_len.replace(0));
}

/// Sends `record` with the names gathered for it. A full ring is counted, never waited for.
#[inline(always)]
pub fn send(record: &Record) {
    let output = &STATE.output;
    // SAFETY: the buffer is aligned for a record and larger than one.
    unsafe { output.buffer.at(0).cast::<Record>().write(*record) };
    if !send_buffer(HEADER + output.names_len.replace(0)) {
        maps::count(|counters| {
            counters.lost_commands += 1;
            counters.lost_cpu_ns += record.cpu_ns;
            counters.lost_bytes += record.request_bytes + record.reply_bytes;
        });
    }
}

#[inline(always)]
pub fn send_buffer(len: u32) -> bool {
    let len = opaque(len.into());
    // SAFETY: the buffer holds `CAPACITY` bytes.
    len <= CAPACITY as u64 && unsafe { send_raw(STATE.output.buffer.at(0), len) }
}

/// The daemon polls, as waking it would cost the server more than the rest of the probe.
///
/// # Safety
/// `data` must point to `len` readable bytes.
#[inline(always)]
pub unsafe fn send_raw(data: *const u8, len: u64) -> bool {
    let ring = (&raw const RECORDS).cast_mut().cast();
    // SAFETY: `RECORDS` is a ring buffer map; the caller vouches for the rest.
    unsafe { bpf_ringbuf_output(ring, data.cast_mut().cast(), len, BPF_RB_NO_WAKEUP.into()) == 0 }
}
