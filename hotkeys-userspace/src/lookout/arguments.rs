//! A running command's arguments, read from outside. Any of them may be freed as it is read, so
//! what comes of them counts only if the same command is still running afterwards.

use hotkeys_ebpf::abi::{Contents, Layout, MAX_CALLER_LEN, MAX_KEY_LEN, MAX_SCRIPT_LEN, content};

use crate::{
    drain::{Caller, contents::Noted, keys::KeyList, locate::Arguments},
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
        (index < self.count).then_some(())?;
        self.text_of(self.memory.word(self.argv, index.checked_mul(8)?)?)
    }

    fn text_of(&self, object: u64) -> Option<Text> {
        let Self { memory, layout, .. } = self;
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

    /// What the probe would note of a request with this [`content`], whose keys are at `positions`.
    pub fn noted(&self, content: u32, positions: &[u32]) -> Noted {
        let is_match = |&index: &u32| {
            self.short(index, 5).is_some_and(|word| word.eq_ignore_ascii_case(b"match"))
        };
        let text = match content {
            content::MATCH_OPTION => {
                [2, 4, 6].into_iter().find(is_match).and_then(|index| self.locate(index + 1))
            }
            content::SCRIPT_BODY..=content::MESSAGE => self.locate(1),
            _ => None,
        };
        let most = if content == content::SCRIPT_BODY { MAX_SCRIPT_LEN } else { MAX_KEY_LEN };
        let read = text.and_then(|text| Some((self.start_of(&text, most as usize)?, text.len())));
        let (text, full_len) = read.unzip();
        let values = positions.iter().filter(|_| content == content::VALUES_IN);
        let numbers = values.map_while(|key| Some(self.locate(key + 1)?.len() as u32)).collect();
        Noted { text: text.unwrap_or_default(), full_len, numbers }
    }

    /// The names of `client`, which are strings like its arguments.
    pub fn caller(&self, client: u64, offsets: &Contents) -> Caller {
        let field = |at: u32| self.memory.word(client, at).filter(|&word| at != 0 && word != 0);
        let [name, library] = [offsets.name, offsets.library].map(|at| self.text_of(field(at)?));
        let user = field(offsets.user).and_then(|user| {
            let address = self.memory.word(user, 0)?;
            Some(Text::At { address, len: string_len(self.memory, address)? })
        });
        let texts = [name, user, library]
            .map(|text| text.and_then(|text| self.start_of(&text, MAX_CALLER_LEN)));
        Caller::of(texts.each_ref().map(|text| text.as_deref().unwrap_or_default()))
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
