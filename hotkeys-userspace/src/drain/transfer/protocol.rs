//! Reads the starts of requests and replies as they crossed a socket. They may end anywhere.

use crate::drain::locate::Arguments;

/// The start of a request.
pub struct Request<'a> {
    count: u32,
    /// The arguments that are there whole.
    pub words: Vec<&'a [u8]>,
    /// Its bytes, to the end of the first argument that is not.
    pub len: u64,
}

impl<'a> Request<'a> {
    pub fn parse(start: &'a [u8]) -> Option<Self> {
        if start.first() != Some(&b'*') {
            let len = start.iter().position(|&byte| byte == b'\n')? + 1;
            let line = start[..len].trim_ascii();
            (!line.iter().any(|byte| b"\"'".contains(byte))).then_some(())?;
            let words: Vec<&[u8]> =
                line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).collect();
            return Some(Self { count: words.len() as u32, words, len: len as u64 });
        }
        let (count, mut rest) = header(start)?;
        let mut request = Self { count: count.try_into().ok()?, words: Vec::new(), len: 0 };
        for _ in 0..count {
            (rest.first() == Some(&b'$')).then_some(())?;
            let (len, text) = header(rest)?;
            request.len = ((start.len() - text.len()) as u64).checked_add(len)?.checked_add(2)?;
            let Some(later) = start.get(request.len as usize..) else { break };
            request.words.push(&text[..len as usize]);
            rest = later;
        }
        Some(request)
    }

    /// `None` unless all of `bytes` is whole requests, each of which gets a reply.
    pub fn parse_all(mut bytes: &'a [u8]) -> Option<Vec<Self>> {
        let mut requests = Vec::new();
        while !bytes.is_empty() {
            let request = Self::parse(bytes)?;
            (!request.words.is_empty() && !request.is(&["client", "reply"])).then_some(())?;
            bytes = bytes.get(request.len as usize..)?;
            requests.push(request);
        }
        Some(requests)
    }

    pub fn is(&self, name: &[&str]) -> bool {
        let mut pairs = self.words.iter().zip(name);
        self.words.len() >= name.len()
            && pairs.all(|(word, part)| word.eq_ignore_ascii_case(part.as_bytes()))
    }
}

impl Arguments for Request<'_> {
    fn count(&self) -> u32 {
        self.count
    }

    fn short(&self, index: u32, longest: usize) -> Option<Vec<u8>> {
        self.words
            .get(index as usize)
            .filter(|word| word.len() <= longest)
            .map(|word| word.to_vec())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reply {
    Whole(u64),
    OfUnknownLength,
}

impl Reply {
    /// `None` if these bytes cannot begin one: they may be the rest of an earlier reply.
    pub fn beginning(start: &[u8]) -> Option<Self> {
        match start {
            [b'+' | b':' | b'_', ..] | [b'$', b'-', ..] => {
                Some(Self::Whole((start.len() - after_line(start)?.len()) as u64))
            }
            [b'$' | b'=', ..] => {
                let (len, text) = header(start)?;
                Some(Self::Whole(len + (start.len() - text.len()) as u64 + 2))
            }
            [b'*' | b'%' | b'~', ..] => header(start).map(|_| Self::OfUnknownLength),
            _ => None,
        }
    }
}

/// The index of the first of `requests` whose reply goes beyond `replies`, and that reply's start.
/// The commands of a transaction are answered inside the reply to `EXEC`.
pub fn first_unfinished<'a>(
    requests: &[Request<'_>],
    mut replies: &'a [u8],
) -> Option<(usize, &'a [u8])> {
    let mut queued = 0;
    for (index, request) in requests.iter().enumerate() {
        if let Some(rest) = after_reply(replies) {
            queued = if replies.starts_with(b"+QUEUED\r\n") { queued + 1 } else { 0 };
            replies = rest;
        } else if request.is(&["exec"]) {
            let (count, inner) = header(replies)?;
            (count == queued as u64).then_some(())?;
            let first = index - queued;
            let (at, start) = first_unfinished(&requests[first..index], inner)?;
            return Some((first + at, start));
        } else {
            return Some((index, replies));
        }
    }
    None
}

/// What follows the first reply, if all of that is there.
fn after_reply(mut bytes: &[u8]) -> Option<&[u8]> {
    let mut values = 1_u64;
    while values > 0 {
        values -= 1;
        bytes = match bytes {
            [b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(', ..] | [b'$' | b'*', b'-', ..] => {
                after_line(bytes)?
            }
            [b'$' | b'=' | b'!', ..] => {
                let (len, text) = header(bytes)?;
                text.get(len as usize..)?.strip_prefix(b"\r\n")?
            }
            [kind @ (b'*' | b'~' | b'%'), ..] => {
                let (count, rest) = header(bytes)?;
                values += if *kind == b'%' { 2 * count } else { count };
                rest
            }
            _ => return None,
        };
    }
    Some(bytes)
}

fn after_line(bytes: &[u8]) -> Option<&[u8]> {
    Some(&bytes[bytes.windows(2).position(|end| end == b"\r\n")? + 2..])
}

/// The number after a type's byte, and what follows its line.
fn header(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let end = bytes.iter().take(12).position(|&byte| byte == b'\r')?;
    let number = str::from_utf8(bytes.get(1..end)?).ok()?.parse().ok()?;
    Some((number, bytes[end..].strip_prefix(b"\r\n")?))
}
