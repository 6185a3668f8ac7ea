//! The code in the server's address space. A file is read when a stack first passes through it.

use std::{
    cell::OnceCell,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use framehop::{
    CacheNative, Error, FrameAddress, MayAllocateDuringUnwind, Module, Unwinder, UnwinderNative,
};
use procfs::process::{MMPermissions, MMapPath, MemoryMap};

use super::{
    arch::Frame,
    landmarks::{self, Clue, Landmarks},
    library::{Library, Source},
};
use crate::server::process::Process;

/// The least time between two looks for code that was mapped since: a module, or the uprobes' page.
const SURVEY_PAUSE: Duration = Duration::from_secs(1);

pub enum Place {
    Code(Option<Clue>),
    /// The page where the kernel runs probed instructions, and to which probed functions return.
    Trampoline,
    Unknown,
}

struct Region {
    range: Range<u64>,
    kind: Kind,
}

enum Kind {
    File(MappedFile),
    Trampoline,
    /// Made by a just-in-time compiler.
    Anonymous,
}

struct MappedFile {
    /// Where its first byte is.
    start: u64,
    source: Source,
    clue: Option<Clue>,
    library: OnceCell<Option<Arc<Library>>>,
}

pub struct Code {
    process: Arc<Process>,
    server_landmarks: Arc<Landmarks>,
    regions: Vec<Region>,
    surveyed: Option<Instant>,
    unwinder: UnwinderNative<Arc<[u8]>, MayAllocateDuringUnwind>,
    rules: CacheNative<MayAllocateDuringUnwind>,
}

impl Code {
    pub fn new(process: Arc<Process>, server_landmarks: Arc<Landmarks>) -> Self {
        let (unwinder, rules) = Default::default();
        Self { process, server_landmarks, regions: Vec::new(), surveyed: None, unwinder, rules }
    }

    /// Makes sure to know of the code at `address`, where the server has certainly been.
    pub fn expect(&mut self, address: u64) {
        if self.holds(address) || self.surveyed.is_some_and(|at| at.elapsed() < SURVEY_PAUSE) {
            return;
        }
        self.surveyed = Some(Instant::now());
        let Ok(maps) = self.process.proc().maps() else { return };
        // The old regions keep their libraries in use until the new ones have taken them over.
        let old =
            std::mem::replace(&mut self.regions, regions(&maps.0, self.process.entry_point()));
        self.unwinder = Default::default();
        for region in &old {
            if matches!(&region.kind, Kind::File(file) if file.library.get().is_some()) {
                self.place(region.range.start);
            }
        }
    }

    pub fn holds(&self, address: u64) -> bool {
        find(&self.regions, address).is_some()
    }

    pub fn place(&mut self, address: u64) -> Place {
        let Some(region) = find(&self.regions, address) else { return Place::Unknown };
        let file = match &region.kind {
            Kind::File(file) => file,
            Kind::Trampoline => return Place::Trampoline,
            Kind::Anonymous => return Place::Code(None),
        };
        let library = file.library.get_or_init(|| {
            let library = Library::load(&self.process, file.start, &file.source)?;
            let range = region.range.clone();
            self.unwinder.add_module(Module::new(
                String::new(),
                range,
                file.start,
                library.tables(),
            ));
            Some(library)
        });
        let clue = library.as_ref().and_then(|library| {
            let landmarks = match file.source {
                Source::Server => &self.server_landmarks,
                Source::Path(_) | Source::Memory => library.landmarks(),
            };
            landmarks.at((address - file.start).wrapping_add(library.linked_start()))
        });
        Place::Code(clue.or(file.clue))
    }

    /// Turns `frame` into its caller's, and returns the address there.
    pub fn unwind(
        &mut self,
        at: FrameAddress,
        frame: &mut Frame,
        stack: impl Fn(u64) -> Option<u64>,
    ) -> Result<Option<u64>, Error> {
        self.unwinder.unwind_frame(at, frame, &mut self.rules, &mut |slot| stack(slot).ok_or(()))
    }
}

fn find(regions: &[Region], address: u64) -> Option<&Region> {
    let after = regions.partition_point(|region| region.range.start <= address);
    regions[..after].last().filter(|region| region.range.contains(&address))
}

fn regions(maps: &[MemoryMap], entry_point: u64) -> Vec<Region> {
    let range = |map: &MemoryMap| map.address.0..map.address.1;
    let binary = maps.iter().find(|map| range(map).contains(&entry_point));
    let kind = |(index, map): (usize, &MemoryMap)| {
        let (source, clue) = match &map.pathname {
            MMapPath::Other(name) if name.starts_with("uprobes") => return Some(Kind::Trampoline),
            MMapPath::Vdso => (Source::Memory, None),
            path if binary.is_some_and(|binary| binary.pathname == *path) => (Source::Server, None),
            MMapPath::Path(path) => {
                let name = path.file_name()?.to_string_lossy();
                (Source::Path(path.clone()), landmarks::of_library(&name))
            }
            _ => return None,
        };
        let is_head = |other: &&MemoryMap| other.offset == 0 && other.pathname == map.pathname;
        let start = maps[..=index].iter().rfind(is_head)?.address.0;
        Some(Kind::File(MappedFile { start, source, clue, library: OnceCell::new() }))
    };
    let code =
        maps.iter().enumerate().filter(|(_, map)| map.perms.contains(MMPermissions::EXECUTE));
    code.map(|found| Region { range: range(found.1), kind: kind(found).unwrap_or(Kind::Anonymous) })
        .collect()
}
