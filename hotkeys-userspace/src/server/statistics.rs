//! The server's own running totals of what is not a command.

use super::facts::Info;

/// A total that this version lacks stays 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    pub connections: u64,
    pub expired_keys: u64,
    pub evicted_keys: u64,
    /// Wall time of the cycles that look for expired keys, in whole milliseconds.
    pub expiry_ms: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub error_replies: u64,
    /// No total: whether any client is subscribed to anything now.
    pub has_subscribers: bool,
}

impl Statistics {
    /// From the `stats` section.
    pub fn parse(info: &Info) -> Self {
        let total = |name| info.number(name).unwrap_or(0);
        Self {
            connections: total("total_connections_received"),
            expired_keys: total("expired_keys"),
            evicted_keys: total("evicted_keys"),
            expiry_ms: total("expire_cycle_cpu_milliseconds"),
            bytes_in: total("total_net_input_bytes"),
            bytes_out: total("total_net_output_bytes"),
            error_replies: total("total_error_replies"),
            has_subscribers: ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"]
                .map(total)
                != [0; 3],
        }
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            connections: with(self.connections, other.connections),
            expired_keys: with(self.expired_keys, other.expired_keys),
            evicted_keys: with(self.evicted_keys, other.evicted_keys),
            expiry_ms: with(self.expiry_ms, other.expiry_ms),
            bytes_in: with(self.bytes_in, other.bytes_in),
            bytes_out: with(self.bytes_out, other.bytes_out),
            error_replies: with(self.error_replies, other.error_replies),
            has_subscribers: self.has_subscribers || other.has_subscribers,
        }
    }

    pub fn since(self, earlier: Self) -> Self {
        self.combine(earlier, growth)
    }

    pub fn plus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

/// How much a total has grown. One that fell was reset, by `CONFIG RESETSTAT`.
pub fn growth(now: u64, before: u64) -> u64 {
    now.checked_sub(before).unwrap_or(now)
}
