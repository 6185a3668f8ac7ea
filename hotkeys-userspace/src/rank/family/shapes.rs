//! Ids that span several words: UUIDs, addresses, times and raw bytes.

use std::ops::Range;

/// The length of the id that `text` starts with, given that its first word is `word_len` hex digits.
#[inline]
pub fn compound_id(text: &[u8], word_len: usize) -> Option<usize> {
    match (word_len, text.get(word_len)?) {
        (8, b'-') => fit(text, b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"),
        (2, b':') => fit_words(text, b"xx:xx:xx:xx:xx:xx"),
        (2, b'-') => fit_words(text, b"xx-xx-xx-xx-xx-xx"),
        (4, b'-') => iso_time(text),
        (4, b':') => ipv6(text),
        _ => None,
    }
}

/// In a shape, `x` is a hex digit and `9` a decimal one.
fn fit(text: &[u8], shape: &[u8]) -> Option<usize> {
    let fits = |(&shape, byte): (&u8, &u8)| match shape {
        b'x' => byte.is_ascii_hexdigit(),
        b'9' => byte.is_ascii_digit(),
        _ => *byte == shape,
    };
    (text.len() >= shape.len() && shape.iter().zip(text).all(fits)).then_some(shape.len())
}

fn fit_words(text: &[u8], shape: &[u8]) -> Option<usize> {
    fit(text, shape).filter(|&len| !text.get(len).is_some_and(u8::is_ascii_alphanumeric))
}

fn span(text: &[u8], belongs: impl Fn(&u8) -> bool) -> usize {
    text.iter().take_while(|byte| belongs(byte)).count()
}

fn iso_time(text: &[u8]) -> Option<usize> {
    let mut len = fit(text, b"9999-99-99T99")?;
    let first_of = |at: usize, shapes: &[&[u8]]| {
        let whole = |&len: &usize| !text.get(at + len).is_some_and(u8::is_ascii_digit);
        shapes.iter().find_map(|shape| fit(&text[at..], shape).filter(whole)).unwrap_or(0)
    };
    len += first_of(len, &[b":99:99", b"-99-99", b":99", b"9999"]);
    if fit(&text[len..], b".9").is_some() {
        len += 1 + span(&text[len + 1..], u8::is_ascii_digit);
    }
    Some(len + first_of(len, &[b"Z", b"+99:99", b"-99:99", b"+9999", b"-9999"]))
}

/// Only global and local addresses, and none that could as well be a few numbers or words.
fn ipv6(text: &[u8]) -> Option<usize> {
    matches!(
        text,
        [b'2' | b'3', ..]
            | [b'f' | b'F', b'c' | b'd' | b'C' | b'D', ..]
            | [b'f' | b'F', _, b'8', ..]
    )
    .then_some(())?;
    let (mut len, mut groups, mut is_compressed) = (4, 1, false);
    while groups < 8 - usize::from(is_compressed) {
        let colons = span(&text[len..], |&byte| byte == b':');
        if colons == 0 || colons > 2 - usize::from(is_compressed) {
            break;
        }
        let rest = &text[len + colons..];
        let word = &rest[..span(rest, u8::is_ascii_alphanumeric)];
        is_compressed |= colons == 2;
        if !(1..=4).contains(&word.len()) || !word.iter().all(u8::is_ascii_hexdigit) {
            len += if colons == 2 { 2 } else { 0 };
            break;
        }
        (len, groups) = (len + colons + word.len(), groups + 1);
    }
    let has_letter = text[..len].iter().any(u8::is_ascii_alphabetic);
    (groups == 8 || is_compressed && (has_letter || groups >= 4)).then_some(len)
}

/// The length of the domain that `text` starts with.
pub fn mail_domain(text: &[u8]) -> Option<usize> {
    let len = span(text, |byte| byte.is_ascii_alphanumeric() || b".-".contains(byte));
    let dot = text[..len].iter().rposition(|&byte| byte == b'.')?;
    let top_level = span(&text[dot + 1..], u8::is_ascii_alphabetic);
    (dot > 0 && top_level >= 2).then_some(dot + 1 + top_level)
}

/// Where the part before an address's `@` begins, in a name that has been folded up to it.
pub fn mailbox_start(folded: &[u8]) -> usize {
    let after_last_foreign = |own: &[u8]| {
        let is_foreign = |byte: &u8| !byte.is_ascii_alphanumeric() && !own.contains(byte);
        folded.iter().rposition(is_foreign).map(|at| at + 1)
    };
    // In a name with no other separator, underscores are more likely the application's.
    after_last_foreign(b"*.+-%_").or_else(|| after_last_foreign(b"*.+-%")).unwrap_or(0)
}

/// The part of `key` that is raw bytes, such as a hash. Those may look like text at either end, so
/// it reaches as far as the nearest plain words.
#[cold]
pub fn binary_id(key: &[u8]) -> Option<Range<usize>> {
    // Java's serializer puts this before a string, and the rest folds as text does.
    (!key.starts_with(b"\xac\xed\0\x05")).then_some(())?;
    let (mut raw, mut at) = (Vec::new(), 0);
    for chunk in key.utf8_chunks() {
        let valid = at..at + chunk.valid().len();
        at = valid.end + chunk.invalid().len();
        raw.extend(valid.clone().filter(|&at| key[at].is_ascii_control()).chain(valid.end..at));
    }
    let (first, last) = (*raw.first()?, *raw.last()?);
    raw.sort_unstable_by_key(|&at| key[at]);
    raw.dedup_by_key(|at| key[*at]);
    // Two control bytes are a separator, as Celery's is, and one other is a letter in another encoding.
    (raw.len() >= 3 || raw.len() == 2 && !key[raw[1]].is_ascii()).then_some(())?;

    let is_plain = |word: &[u8]| {
        word.len() >= 3
            && word.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))
    };
    let head = |separator: u8| {
        let words = key[..first].split_inclusive(|&byte| byte == separator).enumerate();
        let ends = words.scan(0, |end, (index, word)| {
            *end += word.len();
            let word = word.strip_suffix(&[separator])?;
            Some((index == 0 || is_plain(word)).then_some(*end))
        });
        ends.flatten().last()
    };
    let starts_word = |&at: &usize| {
        key[at] == b':' && key[at + 1..].split(|&byte| byte == b':').next().is_some_and(is_plain)
    };
    let end = (last + 1..key.len()).find(starts_word).unwrap_or(key.len());
    Some(head(b':').or_else(|| head(b'_')).unwrap_or(0)..end)
}

/// Whether `key` has a long stretch in which capitals come and go as they do in base64.
pub fn has_random_token(key: &[u8]) -> bool {
    key.split(|&byte| byte == b':').any(|part| {
        let changes = part
            .windows(2)
            .filter(|pair| pair[0].is_ascii_uppercase() != pair[1].is_ascii_uppercase());
        part.len() >= 16 && changes.count() * 3 >= part.len()
    })
}
