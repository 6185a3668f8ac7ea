//! Where the server's instruction pointer rests while the kernel runs our probes.

use std::{fs::File, ops::Range, os::unix::fs::FileExt};

use super::arch;
use crate::probe::Image;

/// The kernel steps the pointer past the probed instruction before it returns.
const LONGEST_INSTRUCTION: u64 = 15;
/// A uretprobe runs at the return address, which is a few instructions before the return site.
const BEFORE_RETURN_SITE: u64 = 64;

/// Running addresses. The server's own time in these few instructions is too little to miss.
pub struct Traps(Vec<Range<u64>>);

impl Traps {
    pub fn of(file: &File, image: &Image) -> Self {
        let returns = image.binary.returns.iter().flatten().map(|site| (site, BEFORE_RETURN_SITE));
        let mut ranges = Vec::new();
        for (site, before) in returns.chain([(&image.binary.call, 0)]) {
            let address = site.address.wrapping_add(image.bias);
            ranges.push(address.saturating_sub(before)..address + LONGEST_INSTRUCTION + 1);
            let mut code = [0; LONGEST_INSTRUCTION as usize];
            if file.read_exact_at(&mut code, site.file_offset).is_ok() {
                ranges.extend(arch::branch_target(address, &code).map(|target| target..target + 1));
            }
        }
        Self(ranges)
    }

    pub fn contain(&self, address: u64) -> bool {
        self.0.iter().any(|range| range.contains(&address))
    }
}
