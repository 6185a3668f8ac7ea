//! Everything that crosses the kernel boundary. Deriving `Pod` proves that no type has padding.

mod config;
mod note;
mod record;
mod rule;
mod server;
mod transfer;

pub use config::*;
pub use note::*;
pub use record::*;
pub use rule::*;
pub use server::*;
pub use transfer::*;

/// Longer key names are cut to this many bytes.
pub const MAX_KEY_LEN: u32 = 1024;
/// Keys of one command that are named; the share of any others is unattributed.
pub const MAX_KEYS: u32 = 8192;
/// Rounds of the probe's longest loops: the arguments of a request, the blocks of a reply.
pub const MAX_STEPS: u32 = 131_072;
/// Size of the ring that carries [`Record`]s to the daemon.
pub const RING_BYTES: u32 = 8 << 20;
/// Hash slots in a cluster.
pub const SLOT_COUNT: u16 = 16_384;
