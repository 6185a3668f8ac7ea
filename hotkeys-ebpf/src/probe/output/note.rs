//! Builds [`Note`]s and writes them to the ring. One that finds it full is dropped.

use core::cell::Cell;

use aya_ebpf::{
    bindings::BPF_RB_AVAIL_DATA,
    helpers::generated::{bpf_probe_read_user_str, bpf_ringbuf_query},
};

use super::send_raw;
use crate::{
    abi::{MAX_CALLER_LEN, Note, RING_BYTES, Record, kind, topic},
    probe::{
        maps::{RECORDS, STATE},
        memory::{Buffer, opaque},
    },
};

const CAPACITY: usize = 65_536;
const HEADER: u32 = size_of::<Note>() as u32;

pub struct State {
    buffer: Buffer<CAPACITY>,
    len: Cell<u32>,
}

#[inline(always)]
fn header() -> *mut Note {
    STATE.output.note.buffer.at(0).cast()
}

/// The notes that follow are about `record`.
#[inline(always)]
pub fn begin(record: &Record) {
    // SAFETY: the buffer is aligned for a note and larger than one, and no reference into it exists.
    let note = unsafe { &mut *header() };
    (note.kind, note.command) = (kind::NOTE, record.command);
    (note.sequence, note.client) = (record.sequence, record.client);
    STATE.output.note.len.set(0);
}

#[inline(always)]
pub fn push_number(number: u32) {
    let state = &STATE.output.note;
    state.buffer.put(HEADER + state.len.get(), number);
    state.len.set(state.len.get() + 4);
}

/// Adds the string at `address` with the zero that ends it. If it is unreadable, only the zero.
#[inline(always)]
pub fn push_string(address: u64) {
    let state = &STATE.output.note;
    let at = opaque((HEADER + state.len.get()).into()) as u32;
    state.buffer.put(at, 0_u8);
    let mut len = 1;
    if address != 0 {
        let (target, room) = (state.buffer.at(at).cast(), MAX_CALLER_LEN as u32 + 1);
        // SAFETY: `at` leaves more room than that.
        len = unsafe { bpf_probe_read_user_str(target, room, address as _) }.max(1);
    }
    state.len.set(state.len.get() + len as u32);
}

/// Sends what was pushed.
#[inline(always)]
pub fn send(topic: u32) -> bool {
    let state = &STATE.output.note;
    // SAFETY: as in `begin`.
    unsafe { (*header()).topic = topic };
    let len = opaque((HEADER + state.len.replace(0)).into());
    // SAFETY: the buffer holds `CAPACITY` bytes.
    len <= CAPACITY as u64 && unsafe { send_raw(state.buffer.at(0), len) }
}

/// Sends `len` bytes of a text of `full_len`. Returns 0 if it could not.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn send_text(address: u64, len: u32, full_len: u32) -> u32 {
    let state = &STATE.output.note;
    // SAFETY: as in `begin`.
    unsafe { (*header()).full_len = full_len };
    if state.buffer.load(HEADER, address, len).is_none() {
        return 0;
    }
    state.len.set(len);
    send(topic::TEXT).into()
}

/// Whether the ring can take a long text and still have room for the records, which matter more.
#[inline(always)]
pub fn ring_has_room() -> bool {
    let ring = (&raw const RECORDS).cast_mut().cast();
    // SAFETY: `RECORDS` is a ring buffer map.
    unsafe { bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA.into()) < u64::from(RING_BYTES / 2) }
}
