//! A running command's arguments, read from outside. Any of them may be freed as it is read, so
//! what comes of them counts only if the same command is still running afterwards.

use hotkeys_ebpf::abi::{Layout, MAX_KEY_LEN};

use crate::{
    drain::{keys::KeyList, locate::Arguments},
    server::memory::Memory,
};

const ENCODING_INTEGER: u8 = 1;
const ENCODING_EMBEDDED: u8 = 8;

pub struct LiveArguments<'a> {
    pub memory: &'a dyn Memory,
    pub layout: &'a Layout,
    pub argv: u64,
    pub count: u32,
}

enum Text {
    Integer(String),
    At { address: u64, len: usize },
}

impl Text {
    fn len(&self) -> usize {
        match self {
            Self::Integer(digits) => digits.len(),
            Self::At { len, .. } => *len,
        }
    }
}

impl LiveArguments<'_> {
    fn locate(&self, index: u32) -> Option<Text> {
        let Self { memory, layout, .. } = self;
        (index < self.count).then_some(())?;
        let object = memory.word(self.argv, index.checked_mul(8)?)?;
        let mut words = [0_u64; 2];
        memory.read(object, bytemuck::bytes_of_mut(&mut words))?;
        let [header, second] = words;
        let address = match header as u8 >> 4 {
            ENCODING_INTEGER => return Some(Text::Integer((second as i64).to_string())),
            ENCODING_EMBEDDED if layout.embedded_text != 0 => {
                let gap = if (header >> 32) as u32 & layout.embedded_gap_flag == 0 { 0 } else { 8 };
                object.checked_add(u64::from(layout.embedded_text) + gap)?
            }
            _ => second,
        };
        Some(Text::At { address, len: string_len(*memory, address)? })
    }

    fn start_of(&self, text: &Text, most: usize) -> Option<Vec<u8>> {
        match text {
            Text::Integer(digits) => Some(digits.clone().into_bytes()),
            &Text::At { address, len } => {
                let mut start = vec![0; len.min(most)];
                self.memory.read(address, &mut start).map(|()| start)
            }
        }
    }

    pub fn push_key(&self, index: u32, keys: &mut KeyList) -> Option<()> {
        let text = self.locate(index)?;
        keys.push_start(&self.start_of(&text, MAX_KEY_LEN as usize)?, text.len());
        Some(())
    }

    /// The size of the request in RESP, judged by up to `most` of its arguments.
    pub fn request_bytes(&self, most: u32) -> Option<u64> {
        let line = |number: usize| u64::from(number.max(1).ilog10()) + 4;
        let measured = self.count.min(most);
        let sizes = (0..measured)
            .map(|index| self.locate(index).map(|text| line(text.len()) + text.len() as u64 + 2));
        let sum: u64 = sizes.sum::<Option<u64>>()?;
        Some(line(self.count as usize) + sum * u64::from(self.count) / u64::from(measured.max(1)))
    }
}

impl Arguments for LiveArguments<'_> {
    fn count(&self) -> u32 {
        self.count
    }

    fn short(&self, index: u32, longest: usize) -> Option<Vec<u8>> {
        self.start_of(&self.locate(index).filter(|text| text.len() <= longest)?, longest)
    }
}

/// The byte before an sds string gives the width of the length and capacity that precede it.
pub fn string_len(memory: &dyn Memory, text: u64) -> Option<usize> {
    let mut kind = [0];
    memory.read(text.checked_sub(1)?, &mut kind)?;
    let width = match kind[0] & 7 {
        0 => return Some(usize::from(kind[0] >> 3)),
        narrow @ 1..=3 => 1 << (narrow - 1),
        _ => return None,
    };
    let mut len = [0; 4];
    memory.read(text.checked_sub(1 + 2 * width as u64)?, &mut len[..width])?;
    Some(u32::from_le_bytes(len) as usize)
}
