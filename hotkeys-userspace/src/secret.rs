//! Passwords: read from a file or the environment, compared in constant time, never printed.

use std::{env, fs, os::unix::ffi::OsStringExt, path::Path};

use anyhow::{Context, Result, bail};
use subtle::ConstantTimeEq;

/// Has neither `Debug` nor `Display`, so that it cannot end up in a log.
#[derive(Clone)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// From `file` if there is one, else from the environment variable.
    pub fn load(file: Option<&Path>, variable: &str) -> Result<Option<Self>> {
        let Some(path) = file else {
            let value = env::var_os(variable).filter(|value| !value.is_empty());
            return Ok(value.map(|value| Self(value.into_vec())));
        };
        let contents = fs::read(path).map_err(Into::into).and_then(|bytes| Self::parse(&bytes));
        contents.map(Some).with_context(|| format!("password file {}", path.display()))
    }

    /// A byte-order mark and blank lines at the end are the editor's, not the password's.
    pub fn parse(file: &[u8]) -> Result<Self> {
        let text = match file {
            [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
            [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
            [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
            _ => file.to_vec(),
        };
        let mut lines = text.split(|byte| matches!(byte, b'\r' | b'\n'));
        let password = lines.next().unwrap_or_default();
        if lines.any(|line| !line.trim_ascii().is_empty()) {
            bail!("it has several lines; keep only the password in it");
        }
        if password.is_empty() {
            bail!("it is empty; write the password on its first line");
        }
        if password.contains(&0) {
            bail!("it holds zero bytes, as UTF-16 does; save it as UTF-8");
        }
        Ok(Self(password.to_vec()))
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// The time this takes depends on the attempt's length alone.
    pub fn matches(&self, attempt: &[u8]) -> bool {
        let same_length = self.0.len().ct_eq(&attempt.len());
        let pairs = attempt.iter().zip(self.0.iter().cycle());
        pairs.fold(same_length, |same, (theirs, ours)| same & theirs.ct_eq(ours)).into()
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd_byte.is_empty() => Ok(text.into_bytes()),
        _ => bail!("it is broken UTF-16; save it as UTF-8"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_editors_add_is_no_part_of_the_password() {
        let files: [&[u8]; 6] = [
            b"p w",
            b"p w\n",
            b"p w\r\n \r\n",
            b"\xef\xbb\xbfp w\r\n",
            b"\xff\xfep\0 \0w\0\r\0\n\0",
            b"\xfe\xff\0p\0 \0w",
        ];
        for file in files {
            assert_eq!(Secret::parse(file).unwrap().expose(), b"p w");
        }
    }

    #[test]
    fn unusable_files_are_refused_with_the_cause() {
        let cases: [(&[u8], &str); 3] =
            [(b"\r\n", "empty"), (b"user\npw\n", "several lines"), (b"p\0w\0", "UTF-16")];
        for (file, cause) in cases {
            assert!(Secret::parse(file).err().unwrap().to_string().contains(cause));
        }
    }

    #[test]
    fn only_the_whole_password_matches() {
        let secret = Secret::parse(b"abab").unwrap();
        assert!(secret.matches(b"abab"));
        for attempt in ["", "ab", "abac", "ababab"] {
            assert!(!secret.matches(attempt.as_bytes()));
        }
    }
}
