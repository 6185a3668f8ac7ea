//! The arguments of `HOTKEYS START`. Errors, and the order in which they are found, are those of
//! the command built into Redis 8.6: clients match on them.

use std::{ops::RangeInclusive, time::Duration};

use hotkeys_ebpf::abi::{SLOT_COUNT, flag};

use crate::server::slots::SlotSet;

/// Any longer, and the milliseconds would overflow.
const MAX_SECONDS: i64 = i64::MAX / 1000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StartOptions {
    /// [`flag::CPU`], [`flag::NET`], or both.
    pub metrics: u32,
    pub count: usize,
    pub duration: Option<Duration>,
    pub sample_ratio: u32,
    pub slots: Option<SlotSet>,
}

impl StartOptions {
    /// Parses the words after `START`. `owned` is the node's slots, or `None` outside a cluster.
    pub fn parse(words: &[Vec<u8>], owned: Option<&SlotSet>) -> Result<Self, String> {
        let (metrics, mut rest) = parse_metrics(words)?;
        let mut options = Self { metrics, count: 10, duration: None, sample_ratio: 1, slots: None };
        while let [name, value, later @ ..] = rest {
            rest = later;
            match name.to_ascii_uppercase().as_slice() {
                b"COUNT" => {
                    options.count =
                        within(value, 1..=64, "COUNT must be between 1 and 64")? as usize;
                }
                b"DURATION" => {
                    let error = "DURATION must be between 1 and 1000000";
                    let seconds = within(value, 0..=MAX_SECONDS, error)?.unsigned_abs();
                    options.duration = (seconds > 0).then(|| Duration::from_secs(seconds));
                }
                b"SAMPLE" => {
                    let error = "SAMPLE ratio must be positive";
                    options.sample_ratio = within(value, 1..=i32::MAX.into(), error)? as u32;
                }
                b"SLOTS" => {
                    let owned =
                        owned.ok_or("SLOTS parameter cannot be used in non-cluster mode")?;
                    if options.slots.is_some() {
                        return Err("SLOTS parameter already specified".into());
                    }
                    let error = "SLOTS count must be between 1 and 16384";
                    let count = within(value, 1..=SLOT_COUNT.into(), error)? as usize;
                    let numbers;
                    (numbers, rest) =
                        later.split_at_checked(count).ok_or("not enough slot numbers provided")?;
                    options.slots = Some(parse_slots(numbers, owned)?);
                }
                _ => return Err("syntax error".into()),
            }
        }
        if rest.is_empty() { Ok(options) } else { Err("syntax error".into()) }
    }
}

fn parse_metrics(words: &[Vec<u8>]) -> Result<(u32, &[Vec<u8>]), String> {
    let (count, rest) = match words {
        [keyword, count, rest @ ..] if keyword.eq_ignore_ascii_case(b"METRICS") => (count, rest),
        _ => return Err("METRICS parameter is required".into()),
    };
    let count = within(count, 1..=2, "METRICS count must be > 0 and <= 2")? as usize;
    let (names, rest) = (rest.split_at_checked(count))
        .ok_or("METRICS count does not match number of metric types provided")?;
    let mut metrics = 0;
    for (name, bit) in [("CPU", flag::CPU), ("NET", flag::NET)] {
        match names.iter().filter(|word| word.eq_ignore_ascii_case(name.as_bytes())).count() {
            0 => {}
            1 => metrics |= bit,
            _ => return Err(format!("METRICS {name} defined more than once!")),
        }
    }
    if metrics == 0 {
        return Err("METRICS no valid metrics passed. Supported: CPU|NET".into());
    }
    Ok((metrics, rest))
}

fn parse_slots(numbers: &[Vec<u8>], owned: &SlotSet) -> Result<SlotSet, String> {
    let parse = |number: &Vec<u8>| {
        let last = i64::from(SLOT_COUNT - 1);
        let slot = within(number, 0..=last, "Invalid or out of range slot")? as u16;
        if owned.contains(slot) {
            Ok(slot)
        } else {
            Err(format!("slot {slot} not handled by this node"))
        }
    };
    let slots: SlotSet = numbers.iter().map(parse).collect::<Result<_, String>>()?;
    if slots.count() == numbers.len() { Ok(slots) } else { Err("duplicate slot number".into()) }
}

/// An integer as Redis reads one: no sign but `-`, no leading zero, no space.
pub fn integer(word: &[u8]) -> Option<i64> {
    let text = str::from_utf8(word).ok()?;
    text.parse::<i64>().ok().filter(|number| number.to_string() == text)
}

pub fn within(word: &[u8], range: RangeInclusive<i64>, error: &str) -> Result<i64, String> {
    integer(word).filter(|number| range.contains(number)).ok_or_else(|| error.to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<StartOptions, String> {
        let words: Vec<Vec<u8>> = line.split(' ').map(Into::into).collect();
        StartOptions::parse(&words, Some(&(0..100).collect()))
    }

    #[test]
    fn options_come_in_any_order_and_case() {
        let options = parse("metrics 1 net slots 3 9 7 8 Sample 5 COUNT 1 duration 2").unwrap();
        assert_eq!(
            options,
            StartOptions {
                metrics: flag::NET,
                count: 1,
                duration: Some(Duration::from_secs(2)),
                sample_ratio: 5,
                slots: Some((7..=9).collect()),
            }
        );
    }

    #[test]
    fn duration_zero_is_no_limit_and_only_overflow_is_too_long() {
        assert_eq!(parse("METRICS 1 CPU DURATION 0").unwrap().duration, None);
        assert!(parse("METRICS 1 CPU DURATION 9223372036854775").is_ok());
        assert!(parse("METRICS 1 CPU DURATION 9223372036854776").is_err());
    }
}
