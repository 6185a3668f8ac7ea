//! The sockets on which a process listens.

use std::{
    collections::HashSet,
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
};

use anyhow::{Context, Result};
use procfs::{
    net::{TcpState, UnixState},
    process::{FDTarget, Process},
};

const CLUSTER_BUS_DISTANCE: u16 = 10_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Listener {
    /// The path as the server gave it.
    Unix(PathBuf),
    Tcp(SocketAddr),
}

impl Listener {
    pub fn port(&self) -> Option<u16> {
        match self {
            Self::Unix(_) => None,
            Self::Tcp(address) => Some(address.port()),
        }
    }

    /// Whether a restarted server that listens here takes the place of one that listened there.
    pub fn replaces(&self, other: &Self) -> bool {
        self == other || (self.port().is_some() && self.port() == other.port())
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => {
                f.write_str(&crate::text::escape(path.as_os_str().as_encoded_bytes()))
            }
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

/// Where clients can connect, the likeliest place first.
pub fn of(process: &Process) -> Result<Vec<Listener>> {
    let descriptors = process.fd().context(
        "cannot list the server's sockets; run as root, or with CAP_SYS_PTRACE and \
         CAP_DAC_READ_SEARCH",
    )?;
    let owned: HashSet<u64> = descriptors
        .filter_map(|fd| match fd.ok()?.target {
            FDTarget::Socket(inode) => Some(inode),
            _ => None,
        })
        .collect();

    let mut addresses: Vec<SocketAddr> =
        (process.tcp().into_iter().chain(process.tcp6()).flatten())
            .filter(|socket| socket.state == TcpState::Listen && owned.contains(&socket.inode))
            .map(|socket| reachable(socket.local_address))
            .collect();
    let ports: HashSet<u16> = addresses.iter().map(SocketAddr::port).collect();
    // Talking RESP to the cluster bus would put warnings in the server's log.
    let title = process.cmdline().unwrap_or_default().join(" ");
    let in_title = |port: u16| title.split(' ').any(|word| word.ends_with(&format!(":{port}")));
    addresses.sort_by_key(|address| {
        let port = address.port();
        let is_bus = port.checked_sub(CLUSTER_BUS_DISTANCE).is_some_and(|own| ports.contains(&own));
        (!in_title(port), is_bus, !address.ip().is_loopback(), address.is_ipv6(), port)
    });

    let paths = (process.unix().into_iter().flatten())
        .filter(|socket| socket.state == UnixState::UNCONNECTED && owned.contains(&socket.inode))
        .filter_map(|socket| socket.path);
    Ok(paths.map(Listener::Unix).chain(addresses.into_iter().map(Listener::Tcp)).collect())
}

/// An address at which a socket bound to `bound` can be reached from its own host.
fn reachable(bound: SocketAddr) -> SocketAddr {
    let ip = match bound.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(ip) if ip.is_unspecified() => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    SocketAddr::new(ip, bound.port())
}
