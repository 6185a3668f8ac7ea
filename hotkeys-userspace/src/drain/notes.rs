//! Keeps the probe's notes until the record that they belong to arrives.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use foldhash::fast::RandomState;
use hotkeys_ebpf::abi::{CALLER_PLACES, MAX_SCRIPT_LEN, Note, Record, content, kind, topic};

use super::{
    Caller, Charge, Subject,
    contents::{Interpreter, Noted},
};
use crate::server::commands::Command;

/// The note, and its contents, if that is what `bytes` are.
pub fn split(bytes: &[u8]) -> Option<(Note, &[u8])> {
    let (header, contents) = bytes.split_at_checked(size_of::<Note>())?;
    let note: Note = bytemuck::pod_read_unaligned(header);
    (note.kind == kind::NOTE).then_some((note, contents))
}

#[derive(Default)]
pub struct Notes {
    /// The client and the command that `noted` is about.
    about: Option<(u64, u16)>,
    noted: Noted,
    interpreter: Interpreter,
    /// The twin of the probe's table of the clients that it has told of.
    callers: HashMap<usize, (u64, Arc<Caller>), RandomState>,
    /// The connections of a pool share one, which lets their charges be ranked together.
    distinct: HashSet<Arc<Caller>>,
}

impl Notes {
    pub fn add(&mut self, note: &Note, contents: &[u8]) {
        if note.topic == topic::CALLER {
            return self.add_caller(note.client, contents);
        }
        let (about, noted) = (Some((note.client, note.command)), &mut self.noted);
        if std::mem::replace(&mut self.about, about) != about {
            noted.text.clear();
            noted.numbers.clear();
            noted.full_len = None;
        }
        if note.topic == topic::NUMBERS {
            noted.numbers.extend(contents.as_chunks().0.iter().copied().map(u32::from_le_bytes));
        } else if noted.text.len() < MAX_SCRIPT_LEN as usize {
            noted.text.extend_from_slice(contents);
            noted.full_len = Some(note.full_len as usize);
        }
    }

    fn add_caller(&mut self, client: u64, contents: &[u8]) {
        let mut fields = contents.split(|&byte| byte == 0);
        let caller = Caller::of([(); 3].map(|()| fields.next().unwrap_or_default()));
        if self.distinct.len() >= CALLER_PLACES {
            self.distinct.clear();
        }
        let caller = self.distinct.get(&caller).cloned().unwrap_or_else(|| Arc::new(caller));
        self.distinct.insert(caller.clone());
        self.callers.insert(client as usize % CALLER_PLACES, (client, caller));
    }

    /// The command that they were about will not be reported.
    pub fn discard(&mut self) {
        self.about = None;
    }

    /// Completes the charge for `record`. `has_begun` says that an earlier record took its notes.
    pub fn apply(
        &mut self,
        record: &Record,
        command: &Command,
        has_begun: bool,
        charge: &mut Charge,
    ) {
        let known = self.callers.get(&(record.client as usize % CALLER_PLACES));
        let caller = known.filter(|(client, _)| *client == record.client).map(|(_, known)| known);
        if charge.caller.as_ref().map(Arc::as_ptr) != caller.map(Arc::as_ptr) {
            charge.caller = caller.cloned();
        }
        (charge.subject, charge.script, charge.own) = (Subject::None, None, None);
        if self.about.take_if(|about| *about == (record.client, record.command)).is_some() {
            self.interpreter.apply(command, &self.noted, charge);
        } else if !has_begun && content::of(&command.name) == content::SCRIPT_BODY {
            self.interpreter.apply(command, &Noted::default(), charge);
        }
    }
}
