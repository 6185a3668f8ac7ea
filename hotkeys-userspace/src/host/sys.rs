//! This process's own resources.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub fn prepare_for_many_servers() {
    // Each server takes some dozens of descriptors, and the usual soft limit is 1,024.
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        log::debug!("the limit on open files stays as it is: {error}");
    }
    // Attaching needs megabytes for a moment. Left to tune itself, glibc would keep them in each
    // thread's arena; given a threshold, it maps and unmaps them.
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
