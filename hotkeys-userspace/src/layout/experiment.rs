//! Sends known commands while the probes watch, and keeps both sides of the story.

use anyhow::Result;
use redis::Value;

use crate::{
    probe::Probes,
    server::{
        commands::CommandTable,
        control::{Control, accept},
        facts::Room,
        process::Process,
    },
};

pub struct Experiment<'a> {
    pub probes: &'a mut Probes,
    pub control: &'a mut Control,
    pub process: &'a Process,
    pub table: &'a CommandTable,
    pub room: Room,
}

/// A command, and what became of it on the wire.
#[derive(Clone, Debug)]
pub struct Trial {
    pub words: Vec<Vec<u8>>,
    pub inline: bool,
    pub request_len: u64,
    pub reply: Value,
}

impl Trial {
    pub fn of(words: &[&str]) -> Self {
        let words = words.iter().map(|word| word.as_bytes().to_vec()).collect();
        Self { words, inline: false, request_len: 0, reply: Value::Nil }
    }

    pub fn inline(words: &[&str]) -> Self {
        Self { inline: true, ..Self::of(words) }
    }

    pub fn words(&self) -> Vec<&[u8]> {
        self.words.iter().map(Vec::as_slice).collect()
    }

    pub fn reply_len(&self) -> u64 {
        wire_len(&self.reply) as u64
    }

    pub fn reply_bytes(&self) -> &[u8] {
        match &self.reply {
            Value::BulkString(bytes) => bytes,
            _ => &[],
        }
    }

    /// Fails, with the cure, if the server answered with an error.
    pub fn check(&self) -> Result<()> {
        accept(&String::from_utf8_lossy(&self.words[0]), self.reply.clone()).map(drop)
    }

    pub fn error_code(&self) -> Option<&str> {
        match &self.reply {
            Value::ServerError(error) => Some(error.code()),
            _ => None,
        }
    }
}

impl Experiment<'_> {
    /// Runs `trials` as one pipeline and returns the probe's records. The breakpoints, which every
    /// other client's commands hit too, are in place for that one round trip.
    pub fn exchange(&mut self, trials: &mut [Trial]) -> Result<Vec<Vec<u8>>> {
        let mut pipeline = Vec::new();
        for trial in trials.iter_mut() {
            let mut words = trial.words();
            let request = if trial.inline {
                words[0] = self.control.spelling(words[0]);
                [words.join(&b' ').as_slice(), b"\r\n"].concat()
            } else {
                self.control.encode(&words)
            };
            trial.request_len = request.len() as u64;
            pipeline.extend(request);
        }

        self.probes.arm()?;
        let answered = self.control.send(&pipeline).and_then(|()| {
            trials
                .iter_mut()
                .try_for_each(|trial| self.control.receive().map(|reply| trial.reply = reply))
        });
        self.probes.disarm();
        let mut records = Vec::new();
        self.probes.drain(|record| records.push(record.to_vec()));
        answered.map(|()| records)
    }
}

/// Text that nothing else in the server's memory resembles.
pub fn nonce(len: usize) -> String {
    std::iter::repeat_with(fastrand::alphabetic).take(len).collect()
}

/// The size of a reply in RESP2.
fn wire_len(reply: &Value) -> usize {
    let line = |text: &str| 1 + text.len() + 2;
    match reply {
        Value::Okay => line("OK"),
        Value::SimpleString(text) => line(text),
        Value::Int(number) => line(&number.to_string()),
        Value::BulkString(bytes) => line(&bytes.len().to_string()) + bytes.len() + 2,
        Value::Array(items) => {
            line(&items.len().to_string()) + items.iter().map(wire_len).sum::<usize>()
        }
        _ => line("-1"),
    }
}
