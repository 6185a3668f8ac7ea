//! A script's cost goes to the keys that it touched, in proportion to the work on each.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;
use hotkeys_ebpf::abi::{MAX_KEYS, flag};

use super::{Charge, Subject, keys::KeyList};
use crate::server::commands::{Command, Effect};

/// About what it takes a script to call a command, which that command's timer leaves out.
const CALL_NS: u64 = 1000;

/// In nanoseconds.
#[derive(Clone, Debug, Default)]
pub struct Work {
    /// In the order of the charge's keys.
    pub by_key: Vec<u64>,
    /// On keys whose names are unknown.
    pub unnamed: u64,
    /// Some of it was on several keys at once, and was split evenly.
    pub is_shared: bool,
}

impl Work {
    pub fn total(&self) -> u64 {
        self.by_key.iter().copied().fold(self.unnamed, u64::saturating_add)
    }
}

pub fn is_script(command: &Command) -> bool {
    let name = command.name.as_str();
    matches!(name.strip_suffix("_ro").unwrap_or(name), "eval" | "evalsha" | "fcall")
}

/// Of a script's charge, while that still has the declared keys.
pub fn signature(declared: &Charge) -> u64 {
    FixedState::default().hash_one((declared.origin.command, &declared.script, &declared.keys)) | 1
}

/// What the running script or module command has done so far.
#[derive(Default)]
pub struct Touched {
    names: KeyList,
    index: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
    work: Work,
    unnamed_keys: u32,
    calls: u32,
    flags: u32,
    effect: Effect,
    /// The pattern of its slowest scan, and that time.
    scan: Option<(Subject, u64)>,
}

impl Touched {
    pub fn add(&mut self, inner: &Charge) {
        self.calls = self.calls.saturating_add(1);
        if inner.key_count == 0 {
            let is_slowest = self.scan.as_ref().is_none_or(|(_, most)| inner.cost.cpu_ns > *most);
            if is_slowest && matches!(inner.subject, Subject::Pattern(_)) {
                self.scan = Some((inner.subject.clone(), inner.cost.cpu_ns));
            }
            return;
        }
        let each = (inner.cost.cpu_ns.saturating_add(CALL_NS) / u64::from(inner.key_count)).max(1);
        let mut unnamed = inner.key_count.saturating_sub(inner.keys.len() as u32);
        for name in inner.keys.iter() {
            match self.place_of(name) {
                Some(at) => self.work.by_key[at] = self.work.by_key[at].saturating_add(each),
                None => unnamed += 1,
            }
        }
        self.unnamed_keys = self.unnamed_keys.saturating_add(unnamed);
        self.work.unnamed = self.work.unnamed.saturating_add(each.saturating_mul(unnamed.into()));
        self.work.is_shared |= inner.key_count > 1;
        self.flags |= inner.flags & (flag::SELECTED | flag::INEXACT);
        if self.effect != Effect::Write {
            self.effect = inner.origin.effect;
        }
    }

    /// `None` if the name is new and there is no room for it.
    fn place_of(&mut self, name: &[u8]) -> Option<usize> {
        let Self { names, index, hasher, work, .. } = self;
        let hash = hasher.hash_one(name);
        if let Some(&at) = index.find(hash, |&at| names.get(at as usize) == name) {
            return Some(at as usize);
        }
        let at = names.len();
        (at < MAX_KEYS as usize).then_some(())?;
        names.push(name);
        work.by_key.push(0);
        index.insert_unique(hash, at as u32, |&at| hasher.hash_one(names.get(at as usize)));
        Some(at)
    }

    /// Makes these the keys of `outer`, unless there are none or it `keeps_declared` ones.
    pub fn give_to(&mut self, outer: &mut Charge, keeps_declared: bool) {
        outer.inner_calls = self.calls;
        if let Some((pattern, _)) = self.scan.take() {
            outer.subject = pattern;
        }
        let count = self.unnamed_keys.saturating_add(self.names.len() as u32);
        if count > 0 && !keeps_declared {
            if outer.key_count == 0 {
                outer.origin.effect = self.effect;
            }
            outer.key_count = count;
            outer.flags |= self.flags;
            std::mem::swap(&mut outer.keys, &mut self.names);
            std::mem::swap(&mut outer.work, &mut self.work);
        }
        self.clear();
    }

    pub fn clear(&mut self) {
        if self.calls > 0 {
            self.scan = None;
            self.names.clear();
            self.index.clear();
            self.work.by_key.clear();
            (self.work.unnamed, self.work.is_shared) = (0, false);
            (self.unnamed_keys, self.calls, self.flags, self.effect) = Default::default();
        }
    }
}
