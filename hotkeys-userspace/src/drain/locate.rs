//! Finds a command's keys by its rule, for commands that the probe did not see.

use hotkeys_ebpf::abi::{KeySpec, MAX_STEPS, Rule};

pub trait Arguments {
    fn count(&self) -> u32;

    /// The argument, if it is there and has at most `longest` bytes.
    fn short(&self, index: u32, longest: usize) -> Option<Vec<u8>>;
}

/// The indices of the arguments that are keys. A malformed command has none.
pub fn key_positions(rule: &Rule, arguments: &impl Arguments) -> Vec<u32> {
    let specs = rule.specs.iter().take(rule.spec_count as usize);
    specs.filter_map(|spec| run(spec, arguments)).flatten().take(MAX_STEPS as usize).collect()
}

fn run(spec: &KeySpec, arguments: &impl Arguments) -> Option<impl Iterator<Item = u32>> {
    let count = i64::from(arguments.count());
    let begin = match spec.keyword_len {
        0 => spec.begin.into(),
        _ => i64::from(keyword_position(spec, arguments)?) + 1,
    };
    ((0..count).contains(&begin) && spec.step > 0).then_some(())?;
    let (first, last) = if spec.counted != 0 {
        let number = arguments.short((begin as u32).checked_add(spec.count_at)?, 9)?;
        let keys = i64::from(str::from_utf8(&number).ok()?.parse::<u32>().ok()?);
        let first = begin + i64::from(spec.first);
        (first, first + (keys - 1) * i64::from(spec.step))
    } else if spec.last >= 0 {
        (begin, begin + i64::from(spec.last))
    } else {
        (begin, begin + (count - begin) / i64::from(spec.limit.max(1)) + i64::from(spec.last))
    };
    (first..count).contains(&last).then_some(())?;
    let is_placeholder = spec.skip_empty != 0 && arguments.short(first as u32, 0).is_some();
    (!is_placeholder).then(|| (first as u32..=last as u32).step_by(spec.step as usize))
}

fn keyword_position(spec: &KeySpec, arguments: &impl Arguments) -> Option<u32> {
    /// Each step may be a read of the server's memory, and keywords come within a few arguments.
    const MAX_SEARCHED: usize = 64;
    let spellings = [spec.keyword_len, spec.short_keyword_len]
        .map(|len| spec.keyword.get(..len as usize).filter(|word| !word.is_empty()));
    let is_keyword = |&index: &u32| {
        let word = arguments.short(index, spec.keyword.len()).unwrap_or_default();
        spellings.iter().flatten().any(|keyword| word.eq_ignore_ascii_case(keyword))
    };
    let (count, lowest) = (arguments.count(), spec.search_limit.saturating_add(1));
    match u32::try_from(spec.begin) {
        Ok(from) => (from.max(lowest)..count).take(MAX_SEARCHED).find(is_keyword),
        Err(_) => (lowest..=count.checked_add_signed(spec.begin)?)
            .rev()
            .take(MAX_SEARCHED)
            .find(is_keyword),
    }
}
