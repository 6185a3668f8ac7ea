//! Notices large requests and replies at the sockets, which are too rare for a sample to find.
//!
//! By the time a reply proves large its request is gone, so the start of each request is kept. This
//! runs on any of the server's threads, and one socket belongs to one thread at a time.

use aya_ebpf::{helpers::generated::bpf_get_current_task, macros::map, maps::Array};

use super::{
    arch::SystemCall,
    maps::now_ns,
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

/// The room that the start of a request leaves for that of the reply.
const REPLY_HEADER: usize = 16;
/// A string that is sent without a copy has its header in a buffer of its own, after the earlier replies.
const FIRST_BUFFERS: u64 = 3;

/// TLS reads the header of each record by itself.
const RECORD_HEADER: u64 = 5;

#[map]
static BYTES_READ: Array<BytesRead> = Array::with_max_entries(1, 0);

/// By descriptor, what each socket is in the middle of. The spare ones at the end are for the verifier,
/// which does not see that an offset and a length add up to no more than a buffer's size.
#[map]
static EXCHANGES: Array<[Exchange; TRANSFER_PLACES as usize + 2]> = Array::with_max_entries(1, 0);

#[repr(C)]
struct Exchange {
    /// The `transfers` option when it began; 0 once it is known to be of no interest.
    stint: u64,
    /// The buffer of a short first write, until the next one.
    header: u64,
    transfer: Transfer,
}

impl Exchange {
    #[inline(always)]
    fn is_open(&self, config: &Config, call: &SystemCall) -> bool {
        self.stint == config.options.transfers.into()
            && self.transfer.progress.descriptor == call.descriptor
    }

    #[inline(always)]
    fn begin(&mut self, config: &Config, call: &SystemCall, bytes_in: u64) {
        (self.stint, self.header) = (config.options.transfers.into(), 0);
        let progress = &mut self.transfer.progress;
        (progress.descriptor, progress.noticed_ns) = (call.descriptor, 0);
        (progress.bytes_in, progress.bytes_out) = (bytes_in, 0);
        self.transfer.request_len = 0;
    }
}

#[inline(always)]
fn exchange_of(call: &SystemCall) -> Option<&'static mut Exchange> {
    let place = place_of(call.descriptor);
    // SAFETY: the pointer is to a live map value. Two sockets may share it, which at worst garbles
    // a record that the daemon then cannot parse.
    Some(unsafe { &mut (*EXCHANGES.get_ptr_mut(0)?)[place] })
}

#[inline(always)]
fn place_of(descriptor: u32) -> usize {
    opaque(descriptor.into()) as usize % TRANSFER_PLACES as usize
}

#[inline(always)]
pub fn count_read(descriptor: u32, bytes: u64) -> Option<()> {
    let place = place_of(descriptor);
    // SAFETY: the pointer is to a live map value, and each word of it has one writer at a time.
    let total = unsafe { &mut (*BYTES_READ.get_ptr_mut(0)?)[place] };
    *total = total.wrapping_add(if bytes == RECORD_HEADER { ENCRYPTED } else { bytes });
    Some(())
}

/// Some calls of this socket were not followed. If they left a request of `unanswered` bytes, its
/// reply can still be reported, though without a name.
#[inline(always)]
pub fn resume(config: &Config, call: &SystemCall, unanswered: Option<u64>) -> Option<()> {
    let exchange = exchange_of(call)?;
    exchange.stint = 0;
    exchange.begin(config, call, unanswered?);
    Some(())
}

#[inline(always)]
pub fn on_read(config: &Config, call: SystemCall, bytes: u64) -> Option<()> {
    count_read(call.descriptor, bytes)?;
    let exchange = exchange_of(&call)?;
    if exchange.is_open(config, &call) && exchange.transfer.progress.bytes_out == 0 {
        exchange.transfer.progress.bytes_in += bytes;
        return Some(());
    }
    exchange.begin(config, &call, bytes);
    let transfer = &mut exchange.transfer;
    let room = (transfer.starts.len() - REPLY_HEADER) as u64;
    if bytes <= room || bytes >= SEGMENT {
        let kept = opaque(bytes.min(room)) as usize;
        read_into(transfer.starts.get_mut(..kept)?, call.buffer)?;
        transfer.request_len = kept as u16;
    }
    Some(())
}

#[inline(always)]
pub fn on_write(config: &Config, call: SystemCall, bytes: u64) -> Option<()> {
    let Exchange { stint, header, transfer } =
        exchange_of(&call).filter(|exchange| exchange.is_open(config, &call))?;
    let progress = &mut transfer.progress;
    if progress.bytes_out == 0 || *header != 0 {
        let earlier = core::mem::take(header);
        if bytes < FIRST_WRITE && progress.bytes_in < LARGE_TRANSFER {
            if earlier != 0 || call.is_vectored {
                *stint = 0;
            }
            (*header, progress.bytes_out) = (call.buffer, bytes);
            return None;
        }
        // Without it the daemon leaves the transfer unnamed.
        keep_reply_start(transfer, earlier, &call, bytes);
    }
    let progress = &mut transfer.progress;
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

/// `earlier` is the buffer of a short write that came first, or 0.
#[inline(always)]
fn keep_reply_start(
    transfer: &mut Transfer,
    earlier: u64,
    call: &SystemCall,
    mut bytes: u64,
) -> Option<()> {
    transfer.reply_len = 0;
    if earlier != 0 {
        append_to_reply(transfer, earlier, transfer.progress.bytes_out)?;
    }
    if !call.is_vectored {
        return append_to_reply(transfer, call.buffer, bytes);
    }
    for index in 0..FIRST_BUFFERS {
        let [buffer, len] = read::<[u64; 2]>(call.buffer + 16 * index)?;
        append_to_reply(transfer, buffer, len.min(bytes))?;
        bytes = bytes.checked_sub(len).filter(|&left| left > 0)?;
    }
    Some(())
}

/// `None` unless there is room for more.
#[inline(always)]
fn append_to_reply(transfer: &mut Transfer, buffer: u64, len: u64) -> Option<()> {
    let size = transfer.starts.len();
    // Unlike a comparison, a mask also bounds the copies that the compiler puts on the stack.
    let bounded = |value: u64| opaque(value) as usize & (size.next_power_of_two() - 1);
    let at = bounded(u64::from(transfer.request_len) + u64::from(transfer.reply_len));
    let room = transfer.starts.get_mut(at..)?;
    let kept = bounded(len.min(room.len() as u64));
    read_into(room.get_mut(..kept)?, buffer)?;
    transfer.reply_len += kept as u16;
    (at + kept < size).then_some(())
}
