//! What a command's texts and numbers mean, whether the probe noted them or they were read from
//! outside.

use std::{collections::HashMap, hash::BuildHasher, sync::Arc};

use hotkeys_ebpf::abi::{MAX_KEY_LEN, content, flag};
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use super::{Charge, Subject, keys::KeyList, own::Own};
use crate::server::commands::Command;

/// Script bodies whose SHAs are remembered.
const MAX_SCRIPTS: usize = 1024;
const SHA_LEN: usize = 40;

/// What is known of one command; see [`content`].
#[derive(Default)]
pub struct Noted {
    /// As much of the text as was read.
    pub text: Vec<u8>,
    /// All of its length; `None` if there is no text.
    pub full_len: Option<usize>,
    pub numbers: Vec<u32>,
}

impl Noted {
    /// The text, cut as a key's name is.
    fn name(&self) -> Option<Box<[u8]>> {
        let mut list = KeyList::default();
        list.push_start(&self.text[..self.text.len().min(MAX_KEY_LEN as usize)], self.full_len?);
        Some(list.get(0).into())
    }
}

#[derive(Default)]
pub struct Interpreter {
    /// By a quick hash of the body, and its length.
    shas: HashMap<(u64, usize), Box<[u8]>>,
    hasher: foldhash::quality::RandomState,
}

impl Interpreter {
    /// Completes a charge that has its keys and its measured cost.
    pub fn apply(&mut self, command: &Command, noted: &Noted, charge: &mut Charge) {
        let Noted { text, full_len, numbers } = noted;
        match content::of(&command.name) {
            content::SCRIPT_BODY if *full_len == Some(text.len()) => {
                charge.script = Some(self.sha_of(text));
            }
            content::SCRIPT_BODY => charge.flags |= flag::INEXACT,
            // Anything else may be a body that was sent in its place.
            content::SCRIPT_SHA
                if text.len() == SHA_LEN && text.iter().all(u8::is_ascii_hexdigit) =>
            {
                charge.script = Some(text.to_ascii_lowercase().into());
            }
            content::FUNCTION
                if text.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') =>
            {
                charge.script = noted.name();
            }
            content::PATTERN | content::MATCH_OPTION => {
                charge.subject = noted.name().map_or(Subject::None, Subject::Pattern);
            }
            content::MESSAGE => {
                charge.subject = noted.name().map_or(Subject::None, Subject::Channel);
                if let (&[message, receivers], Some(channel)) = (&numbers[..], full_len) {
                    let word = if command.name == "spublish" { "smessage" } else { "message" };
                    let parts = [word.len(), *channel, message as usize].map(bulk_len);
                    let frame = "*3\r\n".len() as u64 + parts.iter().sum::<u64>();
                    let fanned_out = frame.saturating_mul(receivers.into());
                    charge.cost.bytes_out = charge.cost.bytes_out.saturating_add(fanned_out);
                }
            }
            content::VALUES_IN => charge.own = Own::of_request(charge, numbers).map(Arc::new),
            content::VALUES_OUT => charge.own = Own::of_reply(charge, numbers).map(Arc::new),
            content::POP | content::STREAMS => {
                let name = noted.name();
                let place = name.and_then(|name| charge.keys.iter().position(|key| *key == *name));
                charge.own = place.map(|place| Arc::new(Own::ServedBy(place)));
            }
            _ => {}
        }
    }

    fn sha_of(&mut self, body: &[u8]) -> Box<[u8]> {
        if self.shas.len() >= MAX_SCRIPTS {
            self.shas.clear();
        }
        let known =
            self.shas.entry((self.hasher.hash_one(body), body.len())).or_insert_with(|| {
                let sha = digest(&SHA1_FOR_LEGACY_USE_ONLY, body);
                sha.as_ref().iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).collect()
            });
        known.clone()
    }
}

/// The bytes that a string of `len` takes in RESP.
pub fn bulk_len(len: usize) -> u64 {
    u64::from(len.max(1).ilog10()) + len as u64 + "$0\r\n\r\n".len() as u64
}
