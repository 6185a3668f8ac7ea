//! Keeps glibc from holding on to the megabytes that attaching needs for a moment.

/// Left to tune itself, it would keep large blocks in each thread's arena.
pub fn map_large_blocks() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code)]
    // SAFETY: this takes two integers and no pointer.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}

/// Gives the kernel back the pages that attaching, or a server that has gone, left free.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    #[expect(unsafe_code)]
    // SAFETY: this takes an integer, and locks each arena that it works on.
    unsafe {
        libc::malloc_trim(0);
    }
}
