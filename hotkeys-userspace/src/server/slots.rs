//! Cluster hash slots.

use std::collections::BTreeSet;

use crc16::{State, XMODEM};
use hotkeys_ebpf::abi::SLOT_COUNT;

pub fn crc(bytes: &[u8]) -> u16 {
    State::<XMODEM>::calculate(bytes)
}

/// The part of a key between its first `{` and the next `}`, unless that is empty.
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let after_brace = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let len = after_brace.iter().position(|&byte| byte == b'}')?;
    (len > 0).then(|| &after_brace[..len])
}

pub fn slot_of(key: &[u8]) -> u16 {
    slot_of_tag(hash_tag(key).unwrap_or(key))
}

pub fn slot_of_tag(tag: &[u8]) -> u16 {
    crc(tag) % SLOT_COUNT
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet(BTreeSet<u16>);

impl SlotSet {
    pub fn contains(&self, slot: u16) -> bool {
        self.0.contains(&slot)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Sorted and merged; both ends are included.
    pub fn ranges(&self) -> Vec<(u16, u16)> {
        let mut ranges: Vec<(u16, u16)> = Vec::new();
        for &slot in &self.0 {
            match ranges.last_mut() {
                Some((_, last)) if *last + 1 == slot => *last = slot,
                _ => ranges.push((slot, slot)),
            }
        }
        ranges
    }

    pub fn bitmap(&self) -> [u8; SLOT_COUNT as usize / 8] {
        let mut bitmap = [0; _];
        for &slot in &self.0 {
            bitmap[usize::from(slot / 8)] |= 1 << (slot % 8);
        }
        bitmap
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        Self(slots.into_iter().filter(|&slot| slot < SLOT_COUNT).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_those_of_the_cluster_specification() {
        assert_eq!(slot_of(b"123456789"), 0x31c3);
        assert_eq!(slot_of(b"x{123456789}y{z}"), 0x31c3);
        assert_eq!(hash_tag(b"foo{}{bar}"), None);
        assert_eq!(hash_tag(b"foo{{bar}}zap"), Some(&b"{bar"[..]));
    }
}
