//! Lets the sockets that make a flood of small reads and writes pass the hooks without a helper call,
//! which is most of what a hook costs. Their bytes are still counted, but their requests are not kept.

use aya_ebpf::{macros::map, maps::Array};

use super::maps::now_ns;
use crate::abi::Config;

const PLACE_BITS: u32 = 12;
/// A socket that makes this many calls in this many nanoseconds is spared the next as many. It is
/// then looked at again, as it may have been closed unnoticed and its address given to another.
const CALLS: u16 = 32;
const SPAN_NS: u64 = 250_000_000;
/// A socket that has moved this much at once is never spared again.
const BULKY: u64 = 8192;

/// By a hash of the socket's address.
#[map]
static SOCKETS: Array<Socket> = Array::with_max_entries(1 << PLACE_BITS, 0);

#[repr(C)]
pub struct Socket {
    address: u64,
    /// When `calls` was last 0.
    since_ns: u64,
    /// The `transfers` option when it was first seen.
    stint: u32,
    pub descriptor: u32,
    calls: u16,
    /// The size of its last read, if that was spared.
    spared_read: u16,
    is_chatty: bool,
    is_bulky: bool,
}

/// The place of the socket at `address`, which may hold another. `None` unless sockets may be spared.
#[inline(always)]
pub fn place(
    config: &Config,
    address: impl FnOnce() -> Option<u64>,
) -> Option<(&'static mut Socket, u64)> {
    (config.options.spare_chatty != 0).then_some(())?;
    let address = address()?;
    let index = address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - PLACE_BITS);
    // SAFETY: the pointer is to a live map value. Two sockets may share it, and on two threads they
    // may for a few calls be taken for each other.
    Some((unsafe { &mut *SOCKETS.get_ptr_mut(index as u32)? }, address))
}

impl Socket {
    #[inline(always)]
    fn is(&self, config: &Config, address: u64) -> bool {
        self.address == address && self.stint == config.options.transfers
    }

    /// Whether this call need only be counted.
    #[inline(always)]
    pub fn spare(&mut self, config: &Config, address: u64, bytes: u64, is_read: bool) -> bool {
        if !(self.is(config, address) && self.is_chatty && self.calls < CALLS && bytes < BULKY) {
            return false;
        }
        self.calls += 1;
        if is_read {
            self.spared_read = bytes as u16;
        }
        true
    }

    /// The other side has closed it.
    #[inline(always)]
    pub fn forget(&mut self, address: u64) {
        if self.address == address {
            self.address = 0;
        }
    }

    /// Notes a call of the server that was not spared. Returns `None` if the one before was not either,
    /// and else the size of the last read that was, if any.
    #[inline(always)]
    pub fn follow(
        &mut self,
        config: &Config,
        address: u64,
        descriptor: u32,
        bytes: u64,
    ) -> Option<u16> {
        let was_spared = self.is(config, address) && self.is_chatty && self.calls > 0;
        if !self.is(config, address) || self.descriptor != descriptor {
            (self.address, self.stint, self.descriptor) =
                (address, config.options.transfers, descriptor);
            (self.since_ns, self.calls, self.is_chatty, self.is_bulky) = (0, 0, false, false);
        }
        self.is_bulky |= bytes >= BULKY;
        self.calls += 1;
        if self.is_bulky {
            (self.calls, self.is_chatty) = (0, false);
        } else if self.calls >= CALLS {
            let now = now_ns();
            (self.is_chatty, self.since_ns, self.calls) = (now - self.since_ns < SPAN_NS, now, 0);
        }
        let spared_read = core::mem::take(&mut self.spared_read);
        was_spared.then_some(spared_read)
    }
}
