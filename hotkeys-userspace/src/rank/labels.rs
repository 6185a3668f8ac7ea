//! Where a charge came from, in numbers that are cheap to keep with every key and to compare.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use foldhash::HashMap;
use hotkeys_ebpf::abi::{Peer, family};

use crate::drain::{Caller, Charge};

/// A command's id, a database's number, or a client or host of the [`Directory`].
pub type Label = u64;

/// Stands for an origin that nobody saw.
pub(super) const UNSEEN: Label = u64::MAX - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Labels {
    pub command: Label,
    pub database: Label,
    /// Its name if it has one, so that a pool is one client; else its address.
    pub client: Label,
    /// Without the port, for applications that connect anew for each request.
    pub host: Label,
}

impl Labels {
    pub(super) const UNSEEN: Self =
        Self { command: UNSEEN, database: UNSEEN, client: UNSEEN, host: UNSEEN };

    pub(super) fn all(&self) -> [Label; 4] {
        [self.command, self.database, self.client, self.host]
    }
}

/// A client's label is one of these kinds, then 32 bits of address or index, then 16 of port.
mod kind {
    pub const UNKNOWN: u64 = 0;
    pub const UNIX: u64 = 1;
    pub const IPV4: u64 = 2;
    pub const IPV6: u64 = 3;
    pub const NAME: u64 = 4;
}

fn pack(kind: u64, value: u32) -> Label {
    kind << 48 | u64::from(value) << 16
}

/// Who a client's or a host's label stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client<'a> {
    Named(&'a [u8]),
    /// A host's port is 0.
    Address(SocketAddr),
    UnixSocket,
    Unknown,
}

/// Gives numbers to the first few thousand texts.
#[derive(Default)]
struct Register {
    numbers: HashMap<Arc<[u8]>, u32>,
    texts: Vec<Arc<[u8]>>,
}

impl Register {
    const CAPACITY: usize = 4096;

    fn number(&mut self, text: &[u8]) -> Option<u32> {
        self.numbers.get(text).copied().or_else(|| {
            (self.texts.len() < Self::CAPACITY).then_some(())?;
            let (text, number) = (Arc::<[u8]>::from(text), self.texts.len() as u32);
            self.texts.push(text.clone());
            self.numbers.insert(text, number);
            Some(number)
        })
    }
}

/// The client names and IPv6 addresses behind labels. Past its capacity, a client goes by its
/// address, and an IPv6 address is unknown.
#[derive(Default)]
pub struct Directory {
    names: Register,
    addresses: Register,
    /// The latest connection, with its labels as a client and as a host.
    latest: (Peer, Option<Arc<Caller>>, [Label; 2]),
}

pub(super) fn is_same_caller(a: &Option<Arc<Caller>>, b: &Option<Arc<Caller>>) -> bool {
    a.as_ref().map(Arc::as_ptr) == b.as_ref().map(Arc::as_ptr)
}

impl Directory {
    #[inline]
    pub fn labels(&mut self, charge: &Charge) -> Labels {
        let origin = &charge.origin;
        if self.latest.0 != origin.peer || !is_same_caller(&self.latest.1, &charge.caller) {
            let labels = self.look_up(&origin.peer, charge.caller.as_deref());
            self.latest = (origin.peer, charge.caller.clone(), labels);
        }
        let [client, host] = self.latest.2;
        Labels { command: origin.command.into(), database: origin.database.into(), client, host }
    }

    fn look_up(&mut self, peer: &Peer, caller: Option<&Caller>) -> [Label; 2] {
        let [a, b, c, d, ..] = peer.address;
        let v4 = |address: Ipv4Addr| pack(kind::IPV4, address.to_bits());
        let ip = match peer.family {
            family::IPV4 => Some(v4(Ipv4Addr::new(a, b, c, d))),
            family::IPV6 => (Ipv6Addr::from(peer.address).to_ipv4_mapped().map(v4))
                .or_else(|| Some(pack(kind::IPV6, self.addresses.number(&peer.address)?))),
            _ => None,
        };
        let without_ip =
            pack(if peer.family == family::UNIX { kind::UNIX } else { kind::UNKNOWN }, 0);
        let address = ip.map_or(without_ip, |ip| ip | u64::from(peer.port));
        let name = caller.map(|caller| &caller.name).filter(|name| !name.is_empty());
        let name = name.and_then(|name| self.names.number(name));
        [name.map_or(address, |number| pack(kind::NAME, number)), ip.unwrap_or(without_ip)]
    }

    pub fn client(&self, label: Label) -> Client<'_> {
        let (value, port) = ((label >> 16) as u32, label as u16);
        let address = |ip: IpAddr| Client::Address(SocketAddr::new(ip, port));
        match label >> 48 {
            kind::UNIX => Client::UnixSocket,
            kind::IPV4 => address(Ipv4Addr::from_bits(value).into()),
            kind::IPV6 => <[u8; 16]>::try_from(&*self.addresses.texts[value as usize])
                .map_or(Client::Unknown, |octets| address(octets.into())),
            kind::NAME => Client::Named(&self.names.texts[value as usize]),
            _ => Client::Unknown,
        }
    }
}
