//! What a server's ELF file says by name.

use std::{fs::File, ops::Range};

use object::{Object, ObjectSymbol, ReadCache, ReadRef};

pub fn is_server(file: File) -> bool {
    object::File::parse(&ReadCache::new(file)).is_ok_and(|elf| has_server_symbols(&elf))
}

pub fn has_server_symbols<'a>(elf: &object::File<'a, impl ReadRef<'a>>) -> bool {
    ["call", "processCommand", "server"].iter().all(|name| symbol(elf, name).is_some())
}

pub fn symbol<'a>(elf: &object::File<'a, impl ReadRef<'a>>, name: &str) -> Option<Range<u64>> {
    symbols(elf).find_map(|(found, extent)| (found == name).then_some(extent))
}

/// A function, and the clones and parts that the compiler has named after it, as in `f.constprop.0`.
pub fn copies<'a>(elf: &object::File<'a, impl ReadRef<'a>>, name: &str) -> Vec<Range<u64>> {
    let is_copy = |found: &str| found.split('.').next() == Some(name);
    let mut copies: Vec<_> =
        symbols(elf).filter(|(found, _)| is_copy(found)).map(|(_, extent)| extent).collect();
    copies.sort_by_key(|extent| extent.start);
    copies.dedup();
    copies
}

fn symbols<'a>(
    elf: &object::File<'a, impl ReadRef<'a>>,
) -> impl Iterator<Item = (&'a str, Range<u64>)> {
    let defined = elf.dynamic_symbols().chain(elf.symbols()).filter(ObjectSymbol::is_definition);
    defined.filter_map(|symbol| {
        let end = symbol.address().checked_add(symbol.size())?;
        Some((symbol.name().ok()?, symbol.address()..end))
    })
}
