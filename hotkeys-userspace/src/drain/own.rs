//! The parts of a command's cost that are known to belong to one of its keys.

use super::{Charge, Cost, contents::bulk_len};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Own {
    /// Each key's bytes in the request and in the reply, and all the bytes of both. They serve as
    /// proportions, since a charge's cost may stand for many commands.
    Bytes { by_key: Vec<[u64; 2]>, whole: [u64; 2] },
    /// The key at this place served the command, and takes all but the request.
    ServedBy(usize),
}

impl Own {
    /// Given the length of the value that follows each key.
    pub fn of_request(charge: &Charge, values: &[u32]) -> Option<Self> {
        let pairs = charge.keys.iter().zip(values);
        let by_key = pairs.map(|(key, &value)| [bulk_len(key.len()) + bulk_len(value as usize), 0]);
        Self::of_all_keys(charge, by_key.collect())
    }

    /// Given the sizes of the reply's header and of each key's value, which must add up to the reply.
    pub fn of_reply(charge: &Charge, sizes: &[u32]) -> Option<Self> {
        let (_, values) = sizes.split_first()?;
        let sum: u64 = sizes.iter().copied().map(u64::from).sum();
        (sum == charge.cost.bytes_out && values.len() == charge.keys.len()).then_some(())?;
        let pairs = charge.keys.iter().zip(values);
        let by_key = pairs.map(|(key, &value)| [bulk_len(key.len()), value.into()]);
        Self::of_all_keys(charge, by_key.collect())
    }

    fn of_all_keys(charge: &Charge, by_key: Vec<[u64; 2]>) -> Option<Self> {
        (by_key.len() == charge.key_count as usize).then_some(())?;
        // An inline request is shorter than the sum of its arguments in RESP.
        let request = charge.cost.bytes_in.max(by_key.iter().map(|[request, _]| request).sum());
        Some(Self::Bytes { by_key, whole: [request, charge.cost.bytes_out] })
    }

    /// The reply was longer by bytes that are no key's own.
    pub fn lengthen_reply(&mut self, bytes: u64) {
        if let Self::Bytes { whole: [_, reply], .. } = self {
            *reply = reply.saturating_add(bytes);
        }
    }

    /// The part of `cost` that belongs to the key at `place`. All the parts never exceed it.
    pub fn part(&self, place: usize, cost: Cost) -> Cost {
        match self {
            Self::ServedBy(served) if *served == place => Cost { calls: 0, bytes_in: 0, ..cost },
            Self::ServedBy(_) => Cost::default(),
            Self::Bytes { by_key, whole } => {
                let own = by_key.get(place).copied().unwrap_or_default();
                let part = |amount: u64, side: usize| match amount {
                    _ if amount == whole[side] => own[side],
                    _ => (u128::from(amount) * u128::from(own[side]))
                        .checked_div(whole[side].into())
                        .unwrap_or(0) as u64,
                };
                Cost {
                    bytes_in: part(cost.bytes_in, 0),
                    bytes_out: part(cost.bytes_out, 1),
                    bytes_to_replicas: part(cost.bytes_to_replicas, 0),
                    ..Cost::default()
                }
            }
        }
    }
}
