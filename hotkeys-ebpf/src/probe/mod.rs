//! The probe. It measures each command and names its keys; the daemon does the rest, so that the
//! server pays for as little as possible.
//!
//! Rules that every module keeps:
//! - It only reads the server's memory, through helpers that cannot fault.
//! - Its loops are bounded. Their bodies are exported functions, which the verifier checks once
//!   instead of once a round; Linux 5.10 has nothing better. Such a function takes only integers,
//!   so it finds its cursor in [`maps::STATE`].
//! - Besides keys, only client names, channels, patterns, script bodies and the start of a large
//!   [`transfer`] leave the kernel.

mod arch;
mod arguments;
mod blocked;
mod call;
mod chatty;
mod command;
mod event;
mod keys;
mod learn;
mod maps;
mod memory;
mod output;
mod peer;
mod referenced;
mod reply;
mod slot;
mod transfer;
mod waited;
mod wire;

use aya_ebpf::{
    EbpfContext,
    macros::{uprobe, uretprobe},
    programs::{ProbeContext, RetProbeContext},
};

use crate::abi::{mode, role};

/// Runs at every probed instruction, and on return from `call()` where a uretprobe is used.
#[uprobe]
pub fn on_trap(context: ProbeContext) -> u32 {
    dispatch(&context);
    // Anything else would also send the event to perf.
    0
}

/// The same, for attaching without tracefs, where the program's type picks the kind of probe.
#[uretprobe]
pub fn on_return(context: RetProbeContext) -> u32 {
    dispatch(&ProbeContext::new(context.as_ptr()));
    0
}

#[inline(always)]
fn dispatch(context: &ProbeContext) -> Option<()> {
    let config = maps::config()?;
    let trap = arch::Trap::read(context, config)?;
    if config.options.mode == mode::LEARN {
        return learn::on_trap(config, &trap);
    }
    // The kernel runs this program for other processes of the same binary too.
    if maps::current_tgid() != config.server.tgid {
        return None;
    }
    blocked::settle();
    match config.server.role_of(trap.site) {
        role::CALL => call::enter(context, config, trap.enter(), trap.argument),
        role::RETURN => (call::leave(trap.stack) != 0).then_some(()),
        role::UNBLOCK => blocked::release(config, trap.argument),
        role::UNBLOCK_STATS => blocked::before_stats(config, trap.argument),
        _ => None,
    }
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects this loop, so a program that can panic never loads.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
