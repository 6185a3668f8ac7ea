//! Reads of another process's memory.

/// Another process's memory, or a copy of parts of it. Nothing in it can be trusted.
pub trait Memory {
    fn read(&self, address: u64, target: &mut [u8]) -> Option<()>;

    fn word(&self, base: u64, offset: u32) -> Option<u64> {
        let mut bytes = [0; 8];
        self.read(base.checked_add(offset.into())?, &mut bytes)?;
        Some(u64::from_le_bytes(bytes))
    }

    fn int(&self, base: u64, offset: u32) -> Option<u32> {
        let mut bytes = [0; 4];
        self.read(base.checked_add(offset.into())?, &mut bytes)?;
        Some(u32::from_le_bytes(bytes))
    }

    fn holds(&self, address: u64, expected: &[u8]) -> bool {
        let mut found = vec![0; expected.len()];
        self.read(address, &mut found).is_some() && found == expected
    }
}
