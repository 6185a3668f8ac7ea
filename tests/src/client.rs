//! A RESP client that knows every byte it sent and received.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    os::unix::net::UnixStream,
    path::Path,
};

use crate::PATIENCE;

#[derive(Clone, PartialEq)]
pub enum Value {
    Nil,
    Integer(i64),
    /// Any kind of string, and doubles.
    Text(Vec<u8>),
    Error(String),
    /// Any aggregate; a map's names and values alternate.
    List(Vec<Value>),
}

impl std::fmt::Debug for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Nil => f.write_str("nil"),
            Self::Integer(number) => number.fmt(f),
            Self::Text(text) => write!(f, "\"{}\"", text.escape_ascii()),
            Self::Error(error) => write!(f, "(error) {error}"),
            Self::List(items) => items.fmt(f),
        }
    }
}

impl Value {
    #[track_caller]
    pub fn integer(&self) -> u64 {
        let Self::Integer(number) = self else { panic!("not an integer: {self:?}") };
        (*number).try_into().unwrap()
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Self::Text(bytes) = self else { panic!("not a string: {self:?}") };
        bytes
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    #[track_caller]
    pub fn error(&self) -> &str {
        let Self::Error(text) = self else { panic!("not an error: {self:?}") };
        text
    }

    #[track_caller]
    pub fn list(&self) -> &[Self] {
        let Self::List(items) = self else { panic!("not a list: {self:?}") };
        items
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&Self, &Self)> {
        self.list().chunks_exact(2).map(|pair| (&pair[0], &pair[1]))
    }

    pub fn get(&self, name: &str) -> Option<&Self> {
        self.pairs().find(|(key, _)| key.bytes() == name.as_bytes()).map(|(_, value)| value)
    }
}

impl std::ops::Index<&str> for Value {
    type Output = Self;

    #[track_caller]
    fn index(&self, name: &str) -> &Self {
        let Some(value) = self.get(name) else { panic!("no {name} in {self:?}") };
        value
    }
}

pub struct Answer {
    pub value: Value,
    /// The reply as it came.
    pub raw: Vec<u8>,
    /// The request and the reply together.
    pub bytes: u64,
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Client {
    stream: BufReader<Box<dyn Stream>>,
    /// Its address as the server sees it.
    pub address: String,
    pub sent: u64,
    pub received: u64,
}

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        write!(request, "${}\r\n", word.len()).unwrap();
        request.extend_from_slice(word);
        request.extend_from_slice(b"\r\n");
    }
    request
}

impl Client {
    pub fn tcp(port: u16) -> io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self::over(stream.local_addr()?.to_string(), Box::new(stream)))
    }

    pub fn unix(path: &Path) -> io::Result<Self> {
        let stream = UnixStream::connect(path)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self::over(String::new(), Box::new(stream)))
    }

    fn over(address: String, stream: Box<dyn Stream>) -> Self {
        Self { stream: BufReader::with_capacity(64 << 10, stream), address, sent: 0, received: 0 }
    }

    pub fn try_send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.sent += bytes.len() as u64;
        self.stream.get_mut().write_all(bytes)
    }

    /// Returns their number.
    pub fn send_raw(&mut self, bytes: &[u8]) -> u64 {
        self.try_send_raw(bytes).unwrap();
        bytes.len() as u64
    }

    /// Sends commands, whose words are parted by spaces, in one write. Returns the bytes of each.
    pub fn send<const N: usize>(&mut self, lines: [&str; N]) -> [u64; N] {
        let requests = lines.map(|line| encode(&line.split(' ').collect::<Vec<_>>()));
        self.send_raw(&requests.concat());
        requests.map(|request| request.len() as u64)
    }

    /// The next reply. Its `bytes` are the reply's alone.
    pub fn receive(&mut self) -> Answer {
        let mut raw = Vec::new();
        let value = self.read_value(&mut raw);
        self.received += raw.len() as u64;
        Answer { value, bytes: raw.len() as u64, raw }
    }

    pub fn exchange(&mut self, request: &[u8]) -> Answer {
        let sent = self.send_raw(request);
        let answer = self.receive();
        Answer { bytes: answer.bytes + sent, ..answer }
    }

    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Answer {
        self.exchange(&encode(words))
    }

    /// For a command that may fail.
    pub fn attempt(&mut self, line: &str) -> Answer {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn run(&mut self, line: &str) -> Answer {
        let answer = self.attempt(line);
        assert!(!matches!(answer.value, Value::Error(_)), "{line:.80}: {:?}", answer.value);
        answer
    }

    /// Sends `requests` in batches, and returns the bytes of each with its reply.
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item = Vec<u8>>) -> Vec<u64> {
        let mut requests = requests.into_iter().peekable();
        let mut sizes = Vec::new();
        while requests.peek().is_some() {
            let batch: Vec<Vec<u8>> = requests.by_ref().take(500).collect();
            self.send_raw(&batch.concat());
            sizes.extend(batch.iter().map(|request| request.len() as u64 + self.receive().bytes));
        }
        sizes
    }

    /// Everything until the other side closes.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut rest) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset);
        }
        rest
    }

    /// A field of `INFO`, if it is there.
    pub fn try_info(&mut self, name: &str) -> Option<String> {
        let section = if name.starts_with("cmdstat_") { "INFO commandstats" } else { "INFO" };
        let Value::Text(text) = self.attempt(section).value else { return None };
        let text = String::from_utf8_lossy(&text);
        text.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.to_owned()))
    }

    #[track_caller]
    pub fn info(&mut self, name: &str) -> String {
        let Some(value) = self.try_info(name) else { panic!("INFO has no {name}") };
        value
    }

    #[track_caller]
    pub fn number(&mut self, name: &str) -> u64 {
        self.info(name).parse().unwrap()
    }

    /// The time that `INFO commandstats` gives for a command.
    pub fn command_micros(&mut self, command: &str) -> u64 {
        let stats = self.try_info(&format!("cmdstat_{command}")).unwrap_or_default();
        stats.split(',').find_map(|pair| pair.strip_prefix("usec=")?.parse().ok()).unwrap_or(0)
    }

    fn read_value(&mut self, raw: &mut Vec<u8>) -> Value {
        let start = raw.len();
        self.stream.read_until(b'\n', raw).unwrap();
        let (&kind, line) = raw[start..].split_first().expect("the connection was closed");
        let line = line.strip_suffix(b"\r\n").expect("the reply was cut off");
        let number = || str::from_utf8(line).unwrap().parse::<i64>().unwrap();
        match kind {
            b'+' | b',' | b'#' | b'(' => Value::Text(line.to_vec()),
            b'-' => Value::Error(String::from_utf8_lossy(line).into_owned()),
            b':' => Value::Integer(number()),
            b'_' => Value::Nil,
            _ if number() < 0 => Value::Nil,
            b'$' | b'=' => {
                let (from, len) = (raw.len(), number() as usize);
                raw.resize(from + len + 2, 0);
                self.stream.read_exact(&mut raw[from..]).unwrap();
                Value::Text(raw[from + if kind == b'=' { 4 } else { 0 }..from + len].to_vec())
            }
            b'*' | b'~' | b'>' | b'%' => {
                let items = number() * if kind == b'%' { 2 } else { 1 };
                Value::List((0..items).map(|_| self.read_value(raw)).collect())
            }
            _ => panic!("unknown reply type {}", char::from(kind)),
        }
    }
}
