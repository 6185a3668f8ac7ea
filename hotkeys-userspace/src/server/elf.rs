//! What a server's ELF file says in its symbols and strings.

use std::{fs::File, ops::Range};

use object::{Object, ObjectSection, ObjectSymbol, ReadCache, ReadRef};

/// A message that every server has, and none of the tools that come with one.
pub const SERVER_MARK: &str = "Unknown btype in unblockClient().";

pub fn is_server(file: File) -> bool {
    object::File::parse(&ReadCache::new(file)).is_ok_and(|elf| looks_like_server(&elf))
}

/// A static server that is stripped has no symbols at all.
pub fn looks_like_server<'a>(elf: &object::File<'a, impl ReadRef<'a>>) -> bool {
    ["call", "processCommand", "server"].iter().all(|name| symbol(elf, name).is_some())
        // This program has both strings too, but not as C strings.
        || [SERVER_MARK, "fast-command"].iter().all(|mark| !strings(elf, mark).is_empty())
}

pub fn symbol<'a>(elf: &object::File<'a, impl ReadRef<'a>>, name: &str) -> Option<Range<u64>> {
    symbols(elf).find_map(|(found, extent)| (found == name).then_some(extent))
}

/// A function, and the clones and parts that the compiler has named after it, as in `f.constprop.0`.
pub fn copies<'a>(elf: &object::File<'a, impl ReadRef<'a>>, name: &str) -> Vec<Range<u64>> {
    copies_where(elf, name, |_| true)
}

/// Those of [`copies`] that are entered as a function is. The original comes first.
pub fn entered_copies<'a>(elf: &object::File<'a, impl ReadRef<'a>>, name: &str) -> Vec<Range<u64>> {
    copies_where(elf, name, |found| !found.contains(".cold"))
}

fn copies_where<'a>(
    elf: &object::File<'a, impl ReadRef<'a>>,
    name: &str,
    is_wanted: impl Fn(&str) -> bool,
) -> Vec<Range<u64>> {
    let mut named: Vec<_> = symbols(elf)
        .filter(|(found, _)| found.split('.').next() == Some(name) && is_wanted(found))
        .collect();
    named.sort_by_key(|(found, _)| *found);
    let mut copies = Vec::new();
    for (_, extent) in named {
        if !copies.contains(&extent) {
            copies.push(extent);
        }
    }
    copies
}

fn symbols<'a>(
    elf: &object::File<'a, impl ReadRef<'a>>,
) -> impl Iterator<Item = (&'a str, Range<u64>)> {
    let defined = elf.dynamic_symbols().chain(elf.symbols()).filter(ObjectSymbol::is_definition);
    defined.filter(|symbol| symbol.size() > 0).filter_map(|symbol| {
        let end = symbol.address().checked_add(symbol.size())?;
        Some((symbol.name().ok()?, symbol.address()..end))
    })
}

/// The addresses of a C string. The linker may have made it the tail of a longer one.
pub fn strings<'a>(elf: &object::File<'a, impl ReadRef<'a>>, text: &str) -> Vec<u64> {
    let Some(section) = elf.section_by_name(".rodata") else { return Vec::new() };
    let (mut found, mut end) = (Vec::new(), section.address());
    for string in section.data().unwrap_or_default().split(|&byte| byte == 0) {
        end = end.wrapping_add(string.len() as u64);
        if string.ends_with(text.as_bytes()) {
            found.push(end.wrapping_sub(text.len() as u64));
        }
        end = end.wrapping_add(1);
    }
    found
}

/// What the global offset table holds at `address`; any other address is returned as it is.
pub fn through_offset_table<'a>(elf: &object::File<'a, impl ReadRef<'a>>, address: u64) -> u64 {
    let entry = || elf.section_by_name(".got")?.data_range(address, 8).ok()??.try_into().ok();
    entry().map_or(address, u64::from_le_bytes)
}

/// The variables that have initial values.
pub fn initialized_data<'a>(elf: &object::File<'a, impl ReadRef<'a>>) -> Option<Range<u64>> {
    let section = elf.section_by_name(".data")?;
    Some(section.address()..section.address().checked_add(section.size())?)
}
