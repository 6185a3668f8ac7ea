//! Passwords: read from a file or the environment, compared in constant time, never printed.

use std::{
    env, fs,
    io::{self, IsTerminal},
    os::unix::ffi::OsStringExt,
    path::Path,
};

use anyhow::{Context, Result, bail};
use rustix::{process::getpgrp, termios::tcgetpgrp};
use subtle::ConstantTimeEq;

/// Where `redis-cli` and `valkey-cli` look for a password.
pub const CLI_VARIABLES: [&str; 2] = ["REDISCLI_AUTH", "VALKEYCLI_AUTH"];

/// Has neither `Debug` nor `Display`, so that it cannot end up in a log.
#[derive(Clone)]
pub struct Secret(Vec<u8>);

impl Secret {
    /// From `file` if there is one, else from the first of the environment's `variables` that is set.
    pub fn load(file: Option<&Path>, variables: &[&str]) -> Result<Option<Self>> {
        let Some(path) = file else {
            let value = variables.iter().filter_map(env::var_os).find(|value| !value.is_empty());
            return Ok(value.map(|value| Self(value.into_vec())));
        };
        let contents = fs::read(path).map_err(Into::into).and_then(|bytes| Self::parse(&bytes));
        let secret = contents.with_context(|| format!("password file {}", path.display()))?;
        if secret.trimmed().is_some() {
            log::warn!(
                "password file {}: it has a space before or after the password; remove that, \
                 unless it is part of the password",
                path.display()
            );
        }
        Ok(Some(secret))
    }

    /// Asks at the terminal, without echo.
    pub fn prompt(whose: &str) -> Result<Option<Self>> {
        let typed = rpassword::prompt_password(format!("Password of {whose}: "));
        Ok(Self::new(typed.context("cannot read the password")?.as_bytes()))
    }

    /// Whether somebody is there to answer [`Self::prompt`].
    pub fn can_prompt() -> bool {
        // A job in the background would be stopped for reading.
        let is_in_front = tcgetpgrp(io::stdin()).is_ok_and(|group| group == getpgrp());
        is_in_front && io::stderr().is_terminal()
    }

    /// `None` if it is empty.
    pub fn new(password: &[u8]) -> Option<Self> {
        (!password.is_empty()).then(|| Self(password.to_vec()))
    }

    /// A byte-order mark and blank lines are the editor's, not the password's.
    pub fn parse(file: &[u8]) -> Result<Self> {
        let text = decode(file)?;
        let lines = text.split(|byte| matches!(byte, b'\r' | b'\n'));
        let mut filled = lines.filter(|line| !line.trim_ascii().is_empty());
        let password = filled.next().and_then(Self::new);
        if filled.next().is_some() {
            bail!("it has several lines; keep only the password in it");
        }
        password.context("it is empty; write the password on its first line")
    }

    /// The password without the spaces around it, if it has any. They may be an editor's slip or
    /// part of it, and only its checker can tell.
    pub fn trimmed(&self) -> Option<Self> {
        let bare =
            str::from_utf8(&self.0).map_or(self.0.trim_ascii(), |text| text.trim().as_bytes());
        Self::new(bare).filter(|_| bare.len() < self.0.len())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// As it is written, or [trimmed](Self::trimmed).
    pub fn matches(&self, attempt: &[u8]) -> bool {
        self.equals(attempt) | self.trimmed().is_some_and(|bare| bare.equals(attempt))
    }

    /// The time this takes depends on the attempt's length alone.
    fn equals(&self, attempt: &[u8]) -> bool {
        let same_length = self.0.len().ct_eq(&attempt.len());
        let pairs = attempt.iter().zip(self.0.iter().cycle());
        pairs.fold(same_length, |same, (theirs, ours)| same & theirs.ct_eq(ours)).into()
    }
}

/// The text of a file that an operator wrote, in whichever encoding its byte-order mark names.
pub fn decode(file: &[u8]) -> Result<Vec<u8>> {
    let text = match file {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        _ => file.to_vec(),
    };
    if text.contains(&0) {
        bail!("it holds zero bytes, as UTF-16 does; save it as UTF-8");
    }
    Ok(text)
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
        let files: [&[u8]; 7] = [
            b"p w",
            b"\np w",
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
