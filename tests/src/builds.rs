//! The server builds under test, and where `cargo xtask test` keeps them.

use std::{
    env,
    path::{Path, PathBuf},
};

pub fn project_root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is inside the project")
}

/// Outside the checkout, so that a fresh clone need not fetch them again.
pub fn fixtures() -> PathBuf {
    let path = |name| env::var_os(name).map(PathBuf::from);
    path("HOTKEYS_FIXTURES").unwrap_or_else(|| {
        let cache = path("XDG_CACHE_HOME").or_else(|| Some(path("HOME")?.join(".cache")));
        cache.expect("HOME is set").join("hotkeys-fixtures")
    })
}

pub fn hotkeys_binary() -> PathBuf {
    env::var_os("HOTKEYS_BINARY")
        .expect("these tests need root and real servers; run them with `cargo xtask test`")
        .into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Build {
    pub name: &'static str,
    pub version: (u32, u32),
    /// It needs the libraries of Debian 13.
    pub needs_trixie: bool,
    /// A copy without the symbols that the original has.
    pub stripped: bool,
}

impl Build {
    pub const REDIS_5_0: Self = Self::new("redis-5.0", (5, 0), false);
    pub const REDIS_6_0: Self = Self::new("redis-6.0", (6, 0), false);
    pub const REDIS_6_2: Self = Self::new("redis-6.2", (6, 2), false);
    /// The host's own package: 7.0 on Debian 12.
    pub const DEBIAN: Self = Self::new("redis-debian", (7, 0), false);
    /// As plain `make` builds it: gcc's LTO has cloned `unblockClient()`.
    pub const REDIS_7_4: Self = Self::new("redis-7.4", (7, 4), true);
    pub const REDIS_8_0: Self = Self::new("redis-8.0", (8, 0), true);
    pub const REDIS_8_2: Self = Self::new("redis-8.2", (8, 2), false);
    pub const REDIS_8_6: Self = Self::new("redis-8.6", (8, 6), true);
    pub const REDIS_8_10: Self = Self::new("redis-8.10", (8, 10), true);
    pub const VALKEY_8_1: Self = Self::new("valkey-8.1", (8, 1), true);
    /// Static and stripped, so it has no symbol at all and can load no module.
    pub const VALKEY_9_0: Self = Self::new("valkey-9.0", (9, 0), false);
    pub const VALKEY_9_1: Self = Self::new("valkey-9.1", (9, 1), false);

    const fn new(name: &'static str, version: (u32, u32), needs_trixie: bool) -> Self {
        Self { name, version, needs_trixie, stripped: false }
    }

    pub const fn stripped(self) -> Self {
        Self { stripped: true, ..self }
    }

    /// The file must be named like a server, or it runs as one of the check tools.
    pub fn binary(self) -> PathBuf {
        let file = if self.stripped { "redis-server-stripped" } else { "redis-server" };
        fixtures().join(self.name).join(file)
    }

    pub fn at_least(self, major: u32, minor: u32) -> bool {
        self.version >= (major, minor)
    }
}
