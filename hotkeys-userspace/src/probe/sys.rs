//! The system calls that no safe crate makes for us.

#![expect(unsafe_code, reason = "these are the probes' raw system calls")]

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
};

use perf_event_open_sys::{bindings, ioctls, perf_event_open};

/// Opens a trace event for one process. For a uprobe, this puts the breakpoints in that process,
/// and closing the descriptor takes them out, as the kernel does however we exit.
pub fn open_trace_event(event_id: u64, pid: i32) -> io::Result<OwnedFd> {
    let mut attributes = bindings::perf_event_attr {
        type_: bindings::PERF_TYPE_TRACEPOINT,
        size: size_of::<bindings::perf_event_attr>() as u32,
        config: event_id,
        ..Default::default()
    };
    // The program runs all the same, and perf has nothing to schedule on the server's CPU.
    attributes.set_disabled(1);
    let flags = bindings::PERF_FLAG_FD_CLOEXEC.into();
    // SAFETY: `attributes` is valid for the call, and says how large it is.
    let fd = unsafe { perf_event_open(&mut attributes, pid, -1, -1, flags) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Runs `program` wherever the event's uprobes are hit, until `event` is closed.
pub fn attach_program(event: &OwnedFd, program: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the request takes an integer and touches no memory of ours.
    match unsafe { ioctls::SET_BPF(event.as_raw_fd(), program.as_raw_fd() as u32) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Runs a raw tracepoint's program once, on this thread.
pub fn run_program(program: BorrowedFd<'_>, argument: u64) -> io::Result<()> {
    const PROG_TEST_RUN: libc::c_int = 10;
    // The `test` member of `bpf_attr`, up to its `ctx_in`.
    let mut attributes = [0_u64; 7];
    attributes[0] = program.as_raw_fd().unsigned_abs().into();
    attributes[5] = size_of_val(&argument) as u64;
    attributes[6] = (&raw const argument).expose_provenance() as u64;
    let size = size_of_val(&attributes);
    // SAFETY: the kernel reads `argument`, and writes only within `attributes`.
    match unsafe { libc::syscall(libc::SYS_bpf, PROG_TEST_RUN, attributes.as_mut_ptr(), size) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Asks the scheduler to wake the calling thread on time, which shortens every window's overrun: with
/// a short time slice, which kernels before 6.12 ignore, and a higher priority, if the daemon may
/// have one and its operator has not lowered it.
pub fn request_punctual_wakeups() -> io::Result<()> {
    const SHORTEST_SLICE_NS: u64 = 100_000;
    const URGENT: i32 = -10;
    rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(5000))?;
    let nice = rustix::process::getpriority_process(None)?;
    let with = |nice| set_scheduling(nice, SHORTEST_SLICE_NS);
    with(if nice > 0 { nice } else { nice.min(URGENT) }).or_else(|_| with(nice))
}

fn set_scheduling(nice: i32, slice_ns: u64) -> io::Result<()> {
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: libc::SCHED_OTHER as u32,
        sched_flags: 0,
        sched_nice: nice,
        sched_priority: 0,
        sched_runtime: slice_ns,
        sched_deadline: 0,
        sched_period: 0,
    };
    // SAFETY: `attributes` is valid for the call, and says how large it is.
    match unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
