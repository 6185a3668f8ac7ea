//! What the clock needs of one file of code: the server's binary, a shared library or the vDSO.

use std::{
    fs::File,
    os::{fd::AsRawFd, unix::fs::FileExt},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError, Weak},
};

use super::{
    elf::{self, UnwindTables},
    landmarks::{self, Landmarks},
};
use crate::server::{memory::Memory, process::Process};

/// A file's first bytes hold its layout and its build id, and so tell it from any other.
const HEAD_BYTES: usize = 2048;

/// Servers on one host mostly run the same files, in whatever containers.
static IN_USE: Mutex<Vec<Weak<Library>>> = Mutex::new(Vec::new());

pub enum Source {
    /// The server's binary, whose landmarks the clock already has.
    Server,
    Path(PathBuf),
    Memory,
}

pub struct Library {
    head: Vec<u8>,
    linked_start: u64,
    tables: UnwindTables,
    landmarks: Landmarks,
}

impl Library {
    /// That which `process` has mapped from its first byte at `start`.
    pub fn load(process: &Process, start: u64, source: &Source) -> Option<Arc<Self>> {
        let mut head = vec![0; HEAD_BYTES];
        process.read(start, &mut head)?;
        if let Some(shared) = Self::in_use(&head) {
            return Some(shared);
        }
        let linked_start = elf::linked_start(&head)?;
        let (file, landmarks) = match source {
            Source::Server => (process.binary().ok(), Vec::new()),
            Source::Path(path) => {
                let file = open(process, path).filter(|file| begins_with(file, &head));
                let found = file.as_ref().map(|file| elf::landmarks(file, landmarks::in_library));
                (file, found.unwrap_or_default())
            }
            Source::Memory => (None, Vec::new()),
        };
        // An upgrade deletes the libraries of a running server. Memory is only the second choice,
        // because what we read there becomes resident in the server.
        let bias = start.wrapping_sub(linked_start);
        let read = |address: u64, bytes: &mut [u8]| process.read(address.wrapping_add(bias), bytes);
        let tables = match file {
            Some(file) => elf::tables_in_file(&file),
            None => elf::tables_in_memory(&head, read),
        };
        let tables = UnwindTables { base_svma: linked_start, ..tables.unwrap_or_default() };
        let landmarks = landmarks.into_iter().collect();
        let library = Arc::new(Self { head, linked_start, tables, landmarks });
        IN_USE.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::downgrade(&library));
        Some(library)
    }

    fn in_use(head: &[u8]) -> Option<Arc<Self>> {
        let mut all = IN_USE.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|library| library.strong_count() > 0);
        all.iter().filter_map(Weak::upgrade).find(|library| library.head == head)
    }

    /// The address of the file's first byte, as linked.
    pub fn linked_start(&self) -> u64 {
        self.linked_start
    }

    pub fn tables(&self) -> UnwindTables {
        self.tables.clone()
    }

    pub fn landmarks(&self) -> &Landmarks {
        &self.landmarks
    }
}

/// The path is the server's to change, so it is opened only once it is known to be no pipe or device.
fn open(process: &Process, path: &Path) -> Option<File> {
    let located = File::from(process.locate(path).ok()?);
    located.metadata().ok()?.is_file().then_some(())?;
    File::open(format!("/proc/self/fd/{}", located.as_raw_fd())).ok()
}

fn begins_with(file: &File, head: &[u8]) -> bool {
    let mut found = vec![0; head.len()];
    file.read_exact_at(&mut found, 0).is_ok() && found == head
}
