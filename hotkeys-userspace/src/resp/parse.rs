//! Reads requests, as RESP arrays or inline, in bounded memory and in time linear in their size.

use crate::{session::options::integer, text};

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub request_bytes: usize,
    pub arguments: usize,
}

impl Limits {
    /// `SLOTS` with all 16,384 slots fits.
    pub const NORMAL: Self = Self { request_bytes: 256 << 10, arguments: 16_500 };
    pub const BEFORE_AUTH: Self = Self { request_bytes: 16 << 10, arguments: 16 };
}

/// The longest line that can hold a length.
const MAX_HEADER: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub enum Violation {
    Protocol(String),
    /// A web page may have made a browser send this, so it gets no answer.
    Http,
}

fn violation(text: &str) -> Violation {
    Violation::Protocol(text.into())
}

#[derive(Default)]
pub struct Parser {
    buffer: Vec<u8>,
    consumed: usize,
    /// Bytes after `consumed` that are known to hold no line end.
    scanned: usize,
    /// The array being read: its words so far, how many are missing, and its bytes so far.
    words: Vec<Vec<u8>>,
    missing: usize,
    request_bytes: usize,
    /// The length of the word whose header has been read.
    word_len: Option<usize>,
}

impl Parser {
    pub fn feed(&mut self, bytes: &[u8]) {
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        self.buffer.extend_from_slice(bytes);
    }

    /// The next request, which has at least one word, or `None` until more is fed.
    pub fn next_request(&mut self, limits: Limits) -> Result<Option<Vec<Vec<u8>>>, Violation> {
        while self.missing == 0 {
            let is_array = self.buffer.get(self.consumed) == Some(&b'*');
            if is_array {
                const INVALID: &str = "invalid multibulk length";
                let Some(line) = self.line(MAX_HEADER, INVALID)? else { return Ok(None) };
                let count = integer(&line[1..]).filter(|&count| count <= limits.arguments as i64);
                self.missing = count.ok_or_else(|| violation(INVALID))?.max(0) as usize;
                self.request_bytes = 0;
            } else {
                let line = self.line(limits.request_bytes, "too big inline request")?;
                let Some(line) = line else { return Ok(None) };
                let words = split_inline(line, limits)?;
                if !words.is_empty() {
                    return Ok(Some(words));
                }
            }
        }
        while self.missing > 0 {
            let Some(word) = self.word(limits)? else { return Ok(None) };
            self.words.push(word);
            self.missing -= 1;
        }
        Ok(Some(std::mem::take(&mut self.words)))
    }

    /// The next line, without its end.
    fn line(&mut self, limit: usize, too_long: &str) -> Result<Option<&[u8]>, Violation> {
        let rest = &self.buffer[self.consumed..];
        let found = rest[self.scanned..].iter().position(|&byte| byte == b'\n');
        self.scanned = found.map_or(rest.len(), |at| self.scanned + at);
        if self.scanned > limit {
            return Err(violation(too_long));
        }
        Ok(found.map(|_| {
            let line = &rest[..std::mem::take(&mut self.scanned)];
            self.consumed += line.len() + 1;
            line.strip_suffix(b"\r").unwrap_or(line)
        }))
    }

    fn word(&mut self, limits: Limits) -> Result<Option<Vec<u8>>, Violation> {
        const INVALID: &str = "invalid bulk length";
        let len = match (self.word_len, self.buffer.get(self.consumed)) {
            (Some(len), _) => len,
            (None, None) => return Ok(None),
            (None, Some(b'$')) => {
                let Some(line) = self.line(MAX_HEADER, INVALID)? else { return Ok(None) };
                let framing = line.len() + 4;
                let len = integer(&line[1..]).and_then(|len| usize::try_from(len).ok());
                let len = len.ok_or_else(|| violation(INVALID))?;
                self.request_bytes = self.request_bytes.saturating_add(len).saturating_add(framing);
                if self.request_bytes > limits.request_bytes {
                    return Err(violation(INVALID));
                }
                *self.word_len.insert(len)
            }
            // Requests do not nest, so another array ends up here too.
            (None, Some(&other)) => {
                return Err(violation(&format!("expected '$', got '{}'", text::escape(&[other]))));
            }
        };
        let Some(framed) = self.buffer[self.consumed..].get(..len + 2) else { return Ok(None) };
        let word = framed.strip_suffix(b"\r\n").ok_or_else(|| violation(INVALID))?.to_vec();
        self.consumed += len + 2;
        self.word_len = None;
        Ok(Some(word))
    }
}

fn split_inline(line: &[u8], limits: Limits) -> Result<Vec<Vec<u8>>, Violation> {
    if is_http(line) {
        return Err(Violation::Http);
    }
    let mut words = Vec::new();
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        if words.len() == limits.arguments {
            return Err(violation("too big inline request"));
        }
        let (word, later) =
            inline_word(rest).ok_or_else(|| violation("unbalanced quotes in request"))?;
        words.push(word);
        rest = later.trim_ascii_start();
    }
    Ok(words)
}

/// A request line, or the header that every browser sends.
fn is_http(line: &[u8]) -> bool {
    let mut words = line.split(|&byte| byte == b' ');
    let first = words.next().unwrap_or_default();
    first.eq_ignore_ascii_case(b"POST")
        || first.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"Host:"))
        || words.skip(1).last().is_some_and(|last| last.starts_with(b"HTTP/"))
}

/// One word, with its quotes and escapes undone, and what follows it.
fn inline_word(mut rest: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut word = Vec::new();
    let mut quote = None;
    loop {
        let (byte, taken) = match (quote, rest) {
            (None, []) => return Some((word, rest)),
            (None, [space, ..]) if space.is_ascii_whitespace() => return Some((word, rest)),
            (None, [opening @ (b'"' | b'\''), later @ ..]) => {
                (quote, rest) = (Some(*opening), later);
                continue;
            }
            (Some(_), []) => return None,
            (Some(opening), [closing, later @ ..]) if opening == *closing => {
                return later.first().is_none_or(u8::is_ascii_whitespace).then_some((word, later));
            }
            (Some(b'"'), [b'\\', escaped @ ..]) => unescape(escaped)?,
            (Some(b'\''), [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, ..]) => (*byte, 1),
        };
        word.push(byte);
        rest = &rest[taken..];
    }
}

/// The byte that the text after a backslash stands for, and the length of the whole escape.
fn unescape(escaped: &[u8]) -> Option<(u8, usize)> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    if let [b'x', high, low, ..] = escaped
        && let Some((high, low)) = digit(high).zip(digit(low))
    {
        return Some(((high * 16 + low) as u8, 4));
    }
    let byte = match escaped.first()? {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 8,
        b'a' => 7,
        other => *other,
    };
    Some((byte, 2))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(input: &[u8]) -> Result<Option<Vec<Vec<u8>>>, Violation> {
        let mut parser = Parser::default();
        parser.feed(input);
        parser.next_request(Limits::NORMAL)
    }

    #[test]
    fn inline_words_may_be_quoted() {
        let words = parse(b"\r\n echo  \"a b\\x41\\n\" 'it\\'s' \"\"\n").unwrap().unwrap();
        assert_eq!(words, [&b"echo"[..], b"a bA\n", b"it's", b""]);
        assert!(parse(b"echo \"a\"b\n").is_err());
    }

    #[test]
    fn limits_are_enforced_before_the_data_arrives() {
        for input in [&b"*16501\r\n"[..], b"*1\r\n$262144\r\n", b"*1\r\n*1\r\n", &[b'*'; 40]] {
            assert!(matches!(parse(input), Err(Violation::Protocol(_))));
        }
    }

    #[test]
    fn http_is_recognised_by_its_first_line() {
        for line in ["GET / HTTP/1.1\r\n", "POST /\r\n", "OPTIONS /\"x HTTP/1.0\n", "host: a\r\n"] {
            assert_eq!(parse(line.as_bytes()), Err(Violation::Http));
        }
    }
}
