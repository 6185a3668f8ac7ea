//! Translates the server's description of a command's keys into the probe's.

use hotkeys_ebpf::abi::{KEYWORD_LEN, KeySpec};
use redis::Value;

use super::{has, integer, items, word};

/// The runs of keys, and whether there may be keys beyond them.
type Specs = (Vec<KeySpec>, bool);

/// From the key specifications of Redis 7 and later.
pub fn from_key_specs(name: &str, key_specs: &[Value], movable: bool) -> Specs {
    let (mut specs, mut incomplete) = (Vec::new(), false);
    for key_spec in key_specs {
        let flagged = |flag| field(key_spec, "flags").is_some_and(|flags| has(flags, flag));
        if flagged("not_key") {
            continue;
        }
        let spec = translate(key_spec);
        incomplete |= spec.is_none() || flagged("incomplete");
        specs.extend(spec);
    }
    // A module may find its keys with code of its own, which no reply describes.
    incomplete |= movable && specs.iter().all(|spec| spec.keyword_len == 0 && spec.counted == 0);
    match undescribed(name) {
        Some(known) if incomplete => (known, false),
        _ => (specs, incomplete),
    }
}

/// From the first key, last key and step that Redis 5 and 6 give.
pub fn from_positions(name: &str, [first, last, step]: [i32; 3], movable: bool) -> Specs {
    // Redis 5 does not admit that `MEMORY` has a key.
    if let Some(known) = undescribed(name).filter(|_| movable || name == "memory") {
        return (known, false);
    }
    let last = if last < 0 { last } else { last.saturating_sub(first) };
    let spec = KeySpec { begin: first, last, step: step.unsigned_abs(), ..KeySpec::default() };
    (if first > 0 { vec![spec] } else { vec![] }, movable)
}

fn field<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    items(map).chunks_exact(2).find(|pair| word(&pair[0]) == Some(name)).map(|pair| &pair[1])
}

fn translate(key_spec: &Value) -> Option<KeySpec> {
    let part = |name| {
        let part = field(key_spec, name)?;
        Some((word(field(part, "type")?)?, field(part, "spec")?))
    };
    let signed = |map, name| integer(field(map, name)?);
    let unsigned = |map, name| u32::try_from(signed(map, name)?).ok();

    let mut spec = match part("begin_search")? {
        ("index", search) => key_at(signed(search, "index")?),
        ("keyword", search) => {
            let keyword = word(field(search, "keyword")?)?;
            (1..=KEYWORD_LEN).contains(&keyword.len()).then_some(())?;
            key_after(keyword, signed(search, "startfrom")?)
        }
        _ => return None,
    };
    let (kind, find) = part("find_keys")?;
    spec.step = unsigned(find, "keystep")?.max(1);
    match kind {
        "range" => (spec.last, spec.limit) = (signed(find, "lastkey")?, unsigned(find, "limit")?),
        "keynum" => {
            spec.counted = 1;
            (spec.count_at, spec.first) =
                (unsigned(find, "keynumidx")?, unsigned(find, "firstkey")?);
        }
        _ => return None,
    }
    Some(spec)
}

fn key_at(index: i32) -> KeySpec {
    KeySpec { begin: index, step: 1, ..KeySpec::default() }
}

fn key_after(keyword: &str, search_from: i32) -> KeySpec {
    let mut spec = KeySpec { keyword_len: keyword.len() as u32, ..key_at(search_from) };
    spec.keyword[..keyword.len()].copy_from_slice(keyword.to_ascii_lowercase().as_bytes());
    spec
}

/// The syntax of the built-in commands for which the server only says "it depends": `SORT` and
/// `MIGRATE` on every version, and the rest before Redis 7.
fn undescribed(name: &str) -> Option<Vec<KeySpec>> {
    let counted_at = |index| KeySpec { counted: 1, first: 1, ..key_at(index) };
    let streams = |from| KeySpec { last: -1, limit: 2, ..key_after("streams", from) };
    // Of several destinations the last one counts.
    let with_store = |keyword, search_limit| {
        vec![key_at(1), KeySpec { short_keyword_len: 5, search_limit, ..key_after(keyword, -2) }]
    };
    Some(match name {
        "sort" => with_store("store", 1),
        "sort_ro" => vec![key_at(1)],
        "migrate" => vec![
            KeySpec { skip_empty: 1, ..key_at(3) },
            KeySpec { last: -1, ..key_after("keys", 6) },
        ],
        "eval" | "evalsha" => vec![counted_at(2)],
        "zunion" | "zinter" | "zdiff" => vec![counted_at(1)],
        "zunionstore" | "zinterstore" | "zdiffstore" => vec![key_at(1), counted_at(2)],
        "xread" => vec![streams(1)],
        "xreadgroup" => vec![streams(4)],
        "georadius" => with_store("storedist", 5),
        "georadiusbymember" => with_store("storedist", 4),
        "memory" => vec![key_after("usage", 1)],
        "stralgo" => vec![KeySpec { last: 1, ..key_after("keys", 2) }],
        _ => return None,
    })
}
