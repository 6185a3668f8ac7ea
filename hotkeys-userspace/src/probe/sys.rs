//! The two system calls that no safe crate makes for us.

#![expect(unsafe_code, reason = "this is the daemon's one module of raw system calls")]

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
