//! A reply to `HOTKEYS GET`, ours or a Redis 8.6's.

use crate::{Client, Value};

#[derive(Debug, PartialEq)]
pub struct Results(pub Value);

impl Results {
    #[track_caller]
    pub fn get(client: &mut Client) -> Self {
        Self(client.run("HOTKEYS GET").value.list()[0].clone())
    }

    #[track_caller]
    pub fn number(&self, field: &str) -> u64 {
        self.0[field].integer()
    }

    fn ranking(&self, field: &str) -> Vec<(String, u64)> {
        self.0[field].pairs().map(|(key, value)| (key.text(), value.integer())).collect()
    }

    pub fn by_cpu(&self) -> Vec<(String, u64)> {
        self.ranking("by-cpu-time-us")
    }

    pub fn by_net(&self) -> Vec<(String, u64)> {
        self.ranking("by-net-bytes")
    }

    /// 0 if the key is not listed.
    pub fn cpu(&self, key: &str) -> u64 {
        self.0["by-cpu-time-us"].get(key).map_or(0, Value::integer)
    }

    pub fn net(&self, key: &str) -> u64 {
        self.0["by-net-bytes"].get(key).map_or(0, Value::integer)
    }

    /// Checks that these keys, and no others, were charged exactly these bytes.
    #[track_caller]
    pub fn assert_net(&self, expected: &[(&str, u64)]) {
        let mut expected: Vec<_> =
            expected.iter().map(|&(key, bytes)| (key.to_owned(), bytes)).collect();
        let mut found = self.by_net();
        expected.sort();
        found.sort();
        assert_eq!(found, expected);
        let total: u64 = expected.iter().map(|(_, bytes)| bytes).sum();
        assert_eq!(self.number("total-net-bytes"), total);
    }

    /// Checks that `bytes` were split evenly among these keys, with none lost.
    #[track_caller]
    pub fn assert_split(&self, keys: &[&str], bytes: u64) {
        let shares: Vec<u64> = keys.iter().map(|key| self.net(key)).collect();
        let even = bytes / keys.len() as u64;
        assert!(
            shares.iter().all(|share| (even..=even + 1).contains(share)),
            "{bytes}: {:?}",
            self.by_net()
        );
        assert_eq!((shares.iter().sum::<u64>(), self.number("total-net-bytes")), (bytes, bytes));
    }
}
