//! All that depends on the processor.

use aya_ebpf::{
    bindings::pt_regs,
    helpers::generated::{bpf_get_current_task_btf, bpf_task_pt_regs},
};

use super::memory::read;

/// Set by the daemon from Linux 5.15 on. Older verifiers skip what it guards, helpers and all.
#[unsafe(no_mangle)]
static HAS_TASK_REGISTERS: u8 = 0;

/// The `read`, `write` or `writev` that the current thread is in.
pub struct SystemCall {
    pub descriptor: u32,
    pub buffer: u64,
    /// The buffer is a list of buffers.
    pub is_vectored: bool,
}

#[inline(always)]
pub fn system_call() -> Option<SystemCall> {
    const WRITEV: u64 = 20;
    // SAFETY: reads a live static, which the compiler must not take for a constant.
    if unsafe { core::ptr::read_volatile(&HAS_TASK_REGISTERS) } == 0 {
        return None;
    }
    // SAFETY: the helpers give the current thread's saved registers, which the verifier lets us read.
    let registers = unsafe { &*(bpf_task_pt_regs(bpf_get_current_task_btf()) as *const pt_regs) };
    Some(SystemCall {
        descriptor: registers.rdi as u32,
        buffer: registers.rsi,
        is_vectored: registers.orig_rax == WRITEV,
    })
}

/// Where the function that has just been entered, with this stack pointer, will return to.
#[inline(always)]
pub fn return_address(stack: u64) -> Option<u64> {
    read(stack)
}
