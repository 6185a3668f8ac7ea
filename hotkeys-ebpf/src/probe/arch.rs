//! All that depends on the processor. One object serves both: the verifier sees the registers of x86-64
//! read in place, at offsets that arm64's larger set has too, and arm64's read through a helper.

use core::cell::Cell;

use aya_ebpf::{
    bindings::pt_regs,
    helpers::generated::{bpf_get_current_task_btf, bpf_task_pt_regs},
    programs::ProbeContext,
};

use super::{
    maps,
    memory::{read, read_kernel},
};
use crate::abi::Config;

/// Offsets in arm64's saved registers.
mod arm64 {
    pub const X0: u32 = 0;
    pub const X1: u32 = 8;
    /// The stack pointer and the program counter follow.
    pub const X30: u32 = 240;
    /// The system call's number follows.
    pub const ORIGINAL_X0: u32 = 272;
    pub const READ: u32 = 63;
    pub const WRITE: u32 = 64;
    pub const WRITEV: u32 = 66;
    /// The bits above may hold a signature.
    pub const ADDRESS_MASK: u64 = (1 << 48) - 1;
}

const X86_WRITEV: u64 = 20;

/// Set by the daemon from Linux 5.15 on. Older verifiers skip what it guards, helpers and all.
#[unsafe(no_mangle)]
static HAS_TASK_REGISTERS: u8 = 0;

/// On arm64, the return address of the function that was entered last; else 0.
static LINK: Link = Link(Cell::new(0));

struct Link(Cell<u64>);

// SAFETY: the server runs commands on one thread at a time.
unsafe impl Sync for Link {}

/// The thread that has hit a breakpoint.
pub struct Trap {
    pub site: u64,
    pub stack: u64,
    /// At an entry, the function's first.
    pub argument: u64,
    link: u64,
}

impl Trap {
    #[inline(always)]
    pub fn read(context: &ProbeContext, config: &Config) -> Option<Self> {
        if config.server.is_arm64 == 0 {
            // SAFETY: the kernel passes a uprobe the trapped thread's registers.
            let registers = unsafe { &*context.regs };
            let (site, stack, argument) = (registers.rip, registers.rsp, registers.rdi);
            return Some(Self { site, stack, argument, link: 0 });
        }
        let [link, stack, site] = read_kernel::<[u64; 3]>(context.regs as u64, arm64::X30)?;
        let argument = read_kernel(context.regs as u64, arm64::X0)?;
        Some(Self { site, stack, argument, link: link & arm64::ADDRESS_MASK })
    }

    /// At an entry: a stack pointer that the server's is above once the function has returned, and
    /// not before. On x86-64 the call has pushed a word.
    #[inline(always)]
    pub fn enter(&self) -> u64 {
        LINK.0.set(self.link);
        if self.link == 0 { self.stack } else { self.stack - 8 }
    }
}

/// Where the function will return to, given what [`Trap::enter`] has just returned.
#[inline(always)]
pub fn return_address(stack: u64) -> Option<u64> {
    match LINK.0.get() {
        0 => read(stack),
        link => Some(link),
    }
}

/// The `read`, `write` or `writev` that the current thread is in.
#[derive(Clone, Copy)]
pub struct SystemCall {
    pub descriptor: u32,
    pub buffer: u64,
    /// The buffer is a list of buffers.
    pub is_vectored: bool,
}

#[inline(always)]
pub fn system_call() -> Option<SystemCall> {
    // SAFETY: reads a live static, which the compiler must not take for a constant.
    if unsafe { core::ptr::read_volatile(&HAS_TASK_REGISTERS) } == 0 {
        return None;
    }
    // SAFETY: the helpers have no preconditions.
    let saved = unsafe { bpf_task_pt_regs(bpf_get_current_task_btf()) } as *const pt_regs;
    if maps::config()?.server.is_arm64 != 0 {
        return arm64_system_call(saved as u64).map(|(_, call)| call);
    }
    // SAFETY: these are the current thread's saved registers, which the verifier lets us read.
    let registers = unsafe { &*saved };
    Some(SystemCall {
        descriptor: registers.rdi as u32,
        buffer: registers.rsi,
        is_vectored: registers.orig_rax == X86_WRITEV,
    })
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    In,
    Out,
}

/// From the registers that were saved as the call began; `None` if it is any other.
#[inline(always)]
pub fn arm64_system_call(saved: u64) -> Option<(Direction, SystemCall)> {
    let [descriptor, _, number] = read_kernel::<[u32; 3]>(saved, arm64::ORIGINAL_X0)?;
    let direction = match number {
        arm64::READ => Direction::In,
        arm64::WRITE | arm64::WRITEV => Direction::Out,
        _ => return None,
    };
    let buffer = read_kernel(saved, arm64::X1)?;
    Some((direction, SystemCall { descriptor, buffer, is_vectored: number == arm64::WRITEV }))
}
