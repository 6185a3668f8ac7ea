//! Notices large requests and replies at the sockets, which are too rare for a sample to find.
//!
//! By the time a reply proves large its request is gone, so the start of each request is kept. This
//! runs on any of the server's threads, and one socket belongs to one thread at a time.

use aya_ebpf::{helpers::generated::bpf_get_current_task, macros::map, maps::Array};

use super::{
    arch::SystemCall,
    maps::{EXCHANGES, now_ns},
    memory::{opaque, read, read_into},
    output, peer,
};
use crate::abi::{
    BytesRead, Config, ENCRYPTED, LARGE_TRANSFER, Progress, TRANSFER_PLACES, Transfer, kind,
};

/// A read of more than we keep, and less than this, is a pipeline and not the start of one request.
const SEGMENT: u64 = 1024;
/// One of a large reply's first two writes has at least this: before Redis 7, a string's header goes
/// ahead by itself. Messages pushed to a subscriber are shorter.
const FIRST_WRITE: u64 = 4096;

/// TLS reads the header of each record by itself.
const RECORD_HEADER: u64 = 5;

#[map]
static BYTES_READ: Array<BytesRead> = Array::with_max_entries(1, 0);

#[repr(C)]
pub struct Exchange {
    /// The `transfers` option when it began; 0 once it is known to be of no interest.
    stint: u64,
    /// The buffer of a short first write, until the next one.
    header: u64,
    transfer: Transfer,
}

#[inline(always)]
fn exchange_of(call: &SystemCall) -> Option<&'static mut Exchange> {
    // SAFETY: the pointer is to a live map value. Two sockets may share it, which at worst garbles
    // a record that the daemon then cannot parse.
    Some(unsafe { &mut *EXCHANGES.get_ptr_mut(call.descriptor % TRANSFER_PLACES)? })
}

#[inline(always)]
pub fn on_read(config: &Config, call: SystemCall, bytes: u64) -> Option<()> {
    let place = opaque(call.descriptor.into()) as usize % TRANSFER_PLACES as usize;
    // SAFETY: the pointer is to a live map value, and each word of it has one writer at a time.
    let total = unsafe { &mut (*BYTES_READ.get_ptr_mut(0)?)[place] };
    *total = total.wrapping_add(if bytes == RECORD_HEADER { ENCRYPTED } else { bytes });

    let Exchange { stint, header, transfer } = exchange_of(&call)?;
    let progress = &mut transfer.progress;
    let current = u64::from(config.options.transfers);
    if *stint == current && progress.descriptor == call.descriptor && progress.bytes_out == 0 {
        progress.bytes_in += bytes;
        return Some(());
    }
    (*stint, *header) = (current, 0);
    (progress.descriptor, progress.noticed_ns) = (call.descriptor, 0);
    (progress.bytes_in, progress.bytes_out) = (bytes, 0);
    transfer.request_len = 0;
    let room = transfer.request.len() as u64;
    if bytes <= room || bytes >= SEGMENT {
        let kept = opaque(bytes.min(room)) as usize;
        read_into(transfer.request.get_mut(..kept)?, call.buffer)?;
        transfer.request_len = kept as u32;
    }
    Some(())
}

#[inline(always)]
pub fn on_write(config: &Config, call: SystemCall, bytes: u64) -> Option<()> {
    let Exchange { stint, header, transfer } = exchange_of(&call)?;
    let progress = &mut transfer.progress;
    if *stint != config.options.transfers.into() || progress.descriptor != call.descriptor {
        return None;
    }
    if progress.bytes_out == 0 || *header != 0 {
        let earlier = core::mem::take(header);
        if bytes < FIRST_WRITE && progress.bytes_in < LARGE_TRANSFER {
            if earlier != 0 || call.is_vectored {
                *stint = 0;
            }
            (*header, progress.bytes_out) = (call.buffer, bytes);
            return None;
        }
        transfer.reply = [0; _];
        let own = if call.is_vectored { read(call.buffer)? } else { call.buffer };
        let text = if earlier != 0 { earlier } else { own };
        // Without it the daemon leaves the transfer unnamed.
        let _ = read_into(&mut transfer.reply, text);
    }
    progress.bytes_out += bytes;
    if progress.bytes_in + progress.bytes_out < LARGE_TRANSFER {
        return None;
    }
    let len = if progress.noticed_ns == 0 {
        (progress.kind, progress.noticed_ns) = (kind::TRANSFER, now_ns());
        // SAFETY: the helper has no preconditions.
        let task = unsafe { bpf_get_current_task() };
        transfer.peer = peer::at(config, task, call.descriptor).unwrap_or_default();
        size_of::<Transfer>()
    } else {
        progress.kind = kind::TRANSFER_GROWTH;
        size_of::<Progress>()
    };
    // SAFETY: both lengths lie within the transfer.
    unsafe { output::send_raw((&raw const *transfer).cast(), len as u64) }.then_some(())
}
