//! Replies, and their form in RESP2 and RESP3.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Resp2 = 2,
    Resp3 = 3,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Reply {
    Status(&'static str),
    /// With its code, such as `ERR`.
    Error(String),
    Integer(u64),
    Double(f64),
    Bulk(Vec<u8>),
    /// For people to read.
    Text(String),
    Nil,
    Array(Vec<Reply>),
    /// The start of an array whose items follow as replies of their own.
    ArrayOf(usize),
    Map(Vec<(&'static str, Reply)>),
}

impl Reply {
    pub const OK: Self = Self::Status("OK");

    pub fn error(text: impl std::fmt::Display) -> Self {
        Self::Error(format!("ERR {text}"))
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::error(format_args!("wrong number of arguments for '{command}' command"))
    }

    pub fn unknown_subcommand(command: &str, subcommand: &[u8]) -> Self {
        Self::error(format_args!("unknown subcommand '{}'. Try {command} HELP.", quote(subcommand)))
    }

    pub fn bulk(bytes: impl Into<Vec<u8>>) -> Self {
        Self::Bulk(bytes.into())
    }

    pub fn encode(&self, protocol: Protocol, out: &mut Vec<u8>) {
        let resp3 = protocol == Protocol::Resp3;
        match self {
            Self::Status(text) => line(out, '+', text),
            Self::Error(text) => line(out, '-', text.replace(['\r', '\n'], " ")),
            Self::Integer(number) => line(out, ':', number.min(&(i64::MAX as u64))),
            Self::Double(number) if resp3 => line(out, ',', number),
            Self::Double(number) => blob(out, '$', number.to_string().as_bytes()),
            Self::Bulk(bytes) => blob(out, '$', bytes),
            Self::Text(text) if resp3 => blob(out, '=', format!("txt:{text}").as_bytes()),
            Self::Text(text) => blob(out, '$', text.as_bytes()),
            Self::Nil => out.extend_from_slice(if resp3 { b"_\r\n" } else { b"$-1\r\n" }),
            Self::Array(items) => {
                line(out, '*', items.len());
                items.iter().for_each(|item| item.encode(protocol, out));
            }
            Self::ArrayOf(len) => line(out, '*', len),
            Self::Map(pairs) => {
                let (marker, len) = if resp3 { ('%', pairs.len()) } else { ('*', pairs.len() * 2) };
                line(out, marker, len);
                for (name, value) in pairs {
                    blob(out, '$', name.as_bytes());
                    value.encode(protocol, out);
                }
            }
        }
    }
}

/// A client's word, made fit for an error.
pub fn quote(word: &[u8]) -> String {
    crate::text::escape(&word[..word.len().min(128)])
}

fn line(out: &mut Vec<u8>, marker: char, text: impl std::fmt::Display) {
    out.extend_from_slice(format!("{marker}{text}\r\n").as_bytes());
}

fn blob(out: &mut Vec<u8>, marker: char, bytes: &[u8]) {
    line(out, marker, bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}
