//! The key names of one command.

use hotkeys_ebpf::abi::{INTEGER_KEY, MAX_KEY_LEN};
use smallvec::SmallVec;

const KEPT: usize = MAX_KEY_LEN as usize;

/// Names end to end in one buffer, which is reused from command to command.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct KeyList {
    bytes: SmallVec<[u8; 32]>,
    ends: SmallVec<[u32; 4]>,
}

/// Whether a name from a [`KeyList`] is the beginning of a longer one, and a note of its length.
pub fn is_cut(name: &[u8]) -> bool {
    name.len() > KEPT
}

impl KeyList {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| &self.bytes[start as usize..end as usize])
    }

    pub fn get(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.bytes[start as usize..self.ends[index] as usize]
    }

    /// Adds a name that came from another list.
    pub fn push(&mut self, name: &[u8]) {
        self.push_start(name, 0);
    }

    /// Adds a name as the probe would report it.
    pub fn push_whole(&mut self, name: &[u8]) {
        self.push_start(&name[..name.len().min(KEPT)], name.len());
    }

    /// Adds a name of `full_len` bytes, given as many of them as are kept.
    pub fn push_start(&mut self, start: &[u8], full_len: usize) {
        self.bytes.extend_from_slice(start);
        if full_len > KEPT {
            self.bytes.extend_from_slice(format!("...({full_len} bytes)").as_bytes());
        }
        self.ends.push(self.bytes.len() as u32);
    }

    /// Adds the names that follow a record, as far as they are well formed.
    pub fn extend_from_record(&mut self, mut names: &[u8]) {
        while let Some((len, rest)) = names.split_first_chunk() {
            let len = u32::from_le_bytes(*len);
            if len == INTEGER_KEY {
                let Some((integer, rest)) = rest.split_first_chunk() else { return };
                self.push(i64::from_le_bytes(*integer).to_string().as_bytes());
                names = rest;
            } else {
                let Some((start, rest)) = rest.split_at_checked(KEPT.min(len as usize)) else {
                    return;
                };
                self.push_start(start, len as usize);
                names = rest;
            }
        }
    }
}
