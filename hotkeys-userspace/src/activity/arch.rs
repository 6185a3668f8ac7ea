//! All that the clock knows of the CPU.

pub use framehop::UnwindRegsNative as Frame;

#[cfg(target_arch = "aarch64")]
pub use self::aarch64::*;
#[cfg(target_arch = "x86_64")]
pub use self::x86_64::*;

#[cfg(target_arch = "x86_64")]
mod x86_64 {
    use iced_x86::{Decoder, DecoderOptions};

    use super::Frame;

    /// By perf's numbers, in rising order: `rbp`, `rsp` and `rip`.
    pub const SAMPLED_REGISTERS: [u32; 3] = [6, 7, 8];

    /// The instruction pointer, and the registers to unwind from.
    pub fn interrupted([bp, sp, ip]: [u64; 3]) -> (u64, Frame) {
        (ip, Frame::new(ip, sp, bp))
    }

    /// The registers of a caller whose callee kept `return_address` at `slot` of the stack.
    pub fn caller(return_address: u64, slot: u64, frame_pointer: u64) -> (u64, Frame) {
        (return_address, Frame::new(return_address, slot.wrapping_add(8), frame_pointer))
    }

    pub fn frame_pointer(frame: &Frame) -> u64 {
        frame.bp()
    }

    /// Where the instruction at the start of `code` may jump to.
    pub fn branch_target(address: u64, code: &[u8]) -> Option<u64> {
        let instruction = Decoder::with_ip(64, code, address, DecoderOptions::NONE).decode();
        Some(instruction.near_branch_target()).filter(|&target| target != 0)
    }
}

#[cfg(target_arch = "aarch64")]
mod aarch64 {
    use framehop::aarch64::PtrAuthMask;

    use super::Frame;

    /// By perf's numbers, in rising order: `x29`, `lr`, `sp` and `pc`.
    pub const SAMPLED_REGISTERS: [u32; 4] = [29, 30, 31, 32];

    /// Addresses have 48 bits. A signed return address carries its signature above them.
    const ADDRESS_BITS: PtrAuthMask = PtrAuthMask(u64::MAX >> 16);

    /// The instruction pointer, and the registers to unwind from.
    pub fn interrupted([fp, lr, sp, pc]: [u64; 4]) -> (u64, Frame) {
        (pc, Frame::new_with_ptr_auth_mask(ADDRESS_BITS, lr, sp, fp))
    }

    /// The registers of a caller whose callee kept `return_address` at `slot` of the stack. The stack
    /// pointer is right only if the callee kept nothing above that.
    pub fn caller(return_address: u64, slot: u64, frame_pointer: u64) -> (u64, Frame) {
        let sp = slot.wrapping_add(8);
        let frame = Frame::new_with_ptr_auth_mask(ADDRESS_BITS, return_address, sp, frame_pointer);
        (frame.lr(), frame)
    }

    pub fn frame_pointer(frame: &Frame) -> u64 {
        frame.fp()
    }

    /// Where the instruction at the start of `code` may jump to.
    pub fn branch_target(address: u64, code: &[u8]) -> Option<u64> {
        let word = u32::from_le_bytes(*code.first_chunk()?);
        let (lowest_bit, bits) = match (word >> 24) as u8 {
            0x14..=0x17 => (0, 26),                      // b
            0x54 | 0x34 | 0x35 | 0xb4 | 0xb5 => (5, 19), // b.cond, cbz, cbnz
            0x36 | 0x37 | 0xb6 | 0xb7 => (5, 14),        // tbz, tbnz
            _ => return None,
        };
        let instructions = ((word << (32 - lowest_bit - bits)) as i32) >> (32 - bits);
        address.checked_add_signed(i64::from(instructions) * 4)
    }
}
