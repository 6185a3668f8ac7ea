//! Reads unwind tables and landmarks from an ELF file, or from its image in the server's memory.
//!
//! They are copied. Were they mapped, whoever truncated the file would crash the daemon.

use std::{fs::File, ops::Range, os::unix::fs::FileExt, sync::Arc};

use framehop::ExplicitModuleSectionInfo;
use gimli::{BaseAddresses, EhFrame, EhFrameHdr, LittleEndian, Pointer, UnwindSection};
use object::{
    LittleEndian as LE, ReadCache, StringTable,
    elf::{FileHeader64, PT_GNU_EH_FRAME, PT_LOAD, ProgramHeader64, STT_FUNC, Sym64},
    read::elf::{FileHeader, ProgramHeader, Sym},
};

use super::landmarks::Clue;

pub type UnwindTables = ExplicitModuleSectionInfo<Arc<[u8]>>;

/// A big module's tables are not worth their memory, since the stack can be followed without them.
const LARGEST_TABLE: u64 = 1 << 20;
const LARGEST_SYMBOLS: u64 = 8 << 20;

/// A section's bytes and its address as linked.
fn section(file: &File, name: &str, largest: u64) -> Option<(u64, Vec<u8>)> {
    let cache = ReadCache::new(file);
    let table = FileHeader64::<LE>::parse(&cache).ok()?.sections(LE, &cache).ok()?;
    let (_, header) = table.section_by_name(LE, name.as_bytes())?;
    let size = Some(header.sh_size.get(LE)).filter(|&size| size <= largest)?;
    let mut bytes = vec![0; size as usize];
    file.read_exact_at(&mut bytes, header.sh_offset.get(LE)).ok()?;
    Some((header.sh_addr.get(LE), bytes))
}

/// The functions in which `clue_of` finds a clue, by their names.
pub fn landmarks(file: &File, clue_of: fn(&[u8]) -> Option<Clue>) -> Vec<(Range<u64>, Clue)> {
    let in_table = |(symbols, names)| {
        let (_, symbols) = section(file, symbols, LARGEST_SYMBOLS)?;
        let (_, names) = section(file, names, LARGEST_SYMBOLS)?;
        let names = StringTable::new(names.as_slice(), 0, names.len() as u64);
        let symbols = object::pod::slice_from_all_bytes::<Sym64<LE>>(&symbols).ok()?;
        let functions = symbols.iter().filter(|symbol| symbol.st_type() == STT_FUNC);
        let found = functions.filter_map(|symbol| {
            let clue = clue_of(symbol.name(LE, names).ok()?)?;
            let start = symbol.st_value(LE);
            Some((start..start.checked_add(symbol.st_size(LE))?, clue))
        });
        Some(found.collect::<Vec<_>>())
    };
    let tables = [(".dynsym", ".dynstr"), (".symtab", ".strtab")];
    tables.into_iter().filter_map(in_table).flatten().collect()
}

/// The extent of the function around `address`, which needs no name.
pub fn function_around(file: &File, address: u64) -> Option<Range<u64>> {
    let (start, frames) = section(file, ".eh_frame", LARGEST_SYMBOLS)?;
    let bases = BaseAddresses::default().set_eh_frame(start);
    let frames = EhFrame::new(&frames, LittleEndian);
    let function = frames.fde_for_address(&bases, address, EhFrame::cie_from_offset).ok()?;
    Some(function.initial_address()..function.end_address())
}

pub fn tables_in_file(file: &File) -> Option<UnwindTables> {
    let frames = section(file, ".eh_frame", LARGEST_TABLE)?;
    Some(tables(frames, section(file, ".eh_frame_hdr", LARGEST_TABLE)))
}

/// Memory has no section headers. `read` takes addresses as linked.
pub fn tables_in_memory(
    head: &[u8],
    read: impl Fn(u64, &mut [u8]) -> Option<()>,
) -> Option<UnwindTables> {
    let copy = |address: u64, size: u64| {
        let mut bytes = vec![0; (size <= LARGEST_TABLE).then_some(size as usize)?];
        read(address, &mut bytes).map(|()| (address, bytes))
    };
    let index = segments(head, PT_GNU_EH_FRAME).next()?;
    let index = copy(index.p_vaddr(LE), index.p_filesz(LE))?;
    let bases = BaseAddresses::default().set_eh_frame_hdr(index.0);
    let parsed = EhFrameHdr::new(&index.1, LittleEndian).parse(&bases, 8).ok()?;
    let Pointer::Direct(start) = parsed.eh_frame_ptr() else { return None };
    // Nothing says where the frames end, but little follows them in their segment.
    let size = segments(head, PT_LOAD).find_map(|segment| {
        segment.p_filesz(LE).checked_sub(start.checked_sub(segment.p_vaddr(LE))?)
    })?;
    Some(tables(copy(start, size)?, Some(index)))
}

/// The linked address of the file's first byte, given its first bytes.
pub fn linked_start(head: &[u8]) -> Option<u64> {
    let first = segments(head, PT_LOAD).next()?;
    first.p_vaddr(LE).checked_sub(first.p_offset(LE))
}

fn segments(head: &[u8], kind: u32) -> impl Iterator<Item = &ProgramHeader64<LE>> {
    let all = FileHeader64::<LE>::parse(head).and_then(|header| header.program_headers(LE, head));
    all.unwrap_or_default().iter().filter(move |segment| segment.p_type(LE) == kind)
}

fn tables(frames: (u64, Vec<u8>), index: Option<(u64, Vec<u8>)>) -> UnwindTables {
    let placed = |(start, bytes): (u64, Vec<u8>)| {
        (start..start.saturating_add(bytes.len() as u64), Arc::<[u8]>::from(bytes))
    };
    let (eh_frame_svma, eh_frame) = Some(placed(frames)).unzip();
    let (eh_frame_hdr_svma, eh_frame_hdr) = index.map(placed).unzip();
    UnwindTables { eh_frame_svma, eh_frame, eh_frame_hdr_svma, eh_frame_hdr, ..Default::default() }
}
