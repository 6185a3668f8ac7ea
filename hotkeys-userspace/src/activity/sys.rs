//! The clock's perf event and its ring buffer, which no safe crate makes for us.

#![expect(unsafe_code, reason = "these are the clock's raw system calls")]

use std::{
    io,
    mem::offset_of,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
    ptr,
    sync::atomic::{AtomicU64, Ordering},
};

use perf_event_open_sys::{
    bindings::{self, perf_event_mmap_page},
    perf_event_open,
};

/// Samples one thread's user registers and stack after every `period_ns` of its CPU time, that in the
/// kernel included. Neither its other threads nor its children inherit the event.
pub fn open_clock(tid: i32, period_ns: u64, registers: u64, stack: u32) -> io::Result<OwnedFd> {
    let mut attributes = bindings::perf_event_attr {
        type_: bindings::PERF_TYPE_SOFTWARE,
        size: size_of::<bindings::perf_event_attr>() as u32,
        config: bindings::PERF_COUNT_SW_TASK_CLOCK.into(),
        sample_type: (bindings::PERF_SAMPLE_REGS_USER | bindings::PERF_SAMPLE_STACK_USER).into(),
        sample_regs_user: registers,
        sample_stack_user: stack,
        ..Default::default()
    };
    attributes.__bindgen_anon_1.sample_period = period_ns;
    // Nobody waits on the ring, and each wakeup would cost the server another interrupt.
    attributes.set_watermark(1);
    attributes.__bindgen_anon_2.wakeup_watermark = u32::MAX;
    let flags = bindings::PERF_FLAG_FD_CLOEXEC.into();
    // SAFETY: `attributes` is valid for the call, and says how large it is.
    let fd = unsafe { perf_event_open(&mut attributes, tid, -1, -1, flags) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// An event's records: a page of control fields, then `capacity` bytes. It keeps the event alive.
pub struct Ring {
    start: *mut u8,
    page: usize,
    capacity: usize,
}

// SAFETY: the mapping belongs to this value alone, and to no thread.
unsafe impl Send for Ring {}

impl Ring {
    /// The kernel refuses a `capacity` that is not a power of two of pages.
    pub fn map(event: &OwnedFd, capacity: usize) -> io::Result<Self> {
        let page = rustix::param::page_size();
        let (access, fd) = (libc::PROT_READ | libc::PROT_WRITE, event.as_raw_fd());
        // SAFETY: the kernel chooses the address, so no memory of ours is replaced.
        let start = unsafe {
            libc::mmap(ptr::null_mut(), page + capacity, access, libc::MAP_SHARED, fd, 0)
        };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { start: start.cast(), page, capacity })
    }

    fn control(&self, offset: usize) -> &AtomicU64 {
        // SAFETY: callers name aligned fields of the first page, which is mapped while `self` lives.
        unsafe { AtomicU64::from_ptr(self.start.add(offset).cast()) }
    }

    fn tail(&self) -> &AtomicU64 {
        self.control(offset_of!(perf_event_mmap_page, data_tail))
    }

    /// The unread bytes, in two parts if they wrap around.
    pub fn unread(&self) -> [&[u8]; 2] {
        let head =
            self.control(offset_of!(perf_event_mmap_page, data_head)).load(Ordering::Acquire);
        let tail = self.tail().load(Ordering::Relaxed);
        let len = (head.wrapping_sub(tail) as usize).min(self.capacity);
        let from = tail as usize % self.capacity;
        let before_end = len.min(self.capacity - from);
        [(from, before_end), (0, len - before_end)].map(|(from, len)| {
            // SAFETY: both parts lie within the mapping, and the kernel leaves them alone until
            // `consume` moves the tail, which ends this borrow.
            unsafe { std::slice::from_raw_parts(self.start.add(self.page + from), len) }
        })
    }

    pub fn consume(&mut self, len: usize) {
        self.tail().fetch_add(len as u64, Ordering::Release);
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and nothing borrows it any longer.
        unsafe { libc::munmap(self.start.cast(), self.page + self.capacity) };
    }
}
