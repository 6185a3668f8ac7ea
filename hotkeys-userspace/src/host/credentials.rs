//! The file that says how to log in to each server. A line is `SERVER USER PASSWORD`, or
//! `SERVER nopass`; the first whose glob matches a server's name, container or port counts.

use std::{fs, path::Path};

use anyhow::{Context, Result, bail};
use wildcard::Wildcard;

use super::Name;
use crate::{
    secret::{self, Secret},
    server::control::Access,
};

#[derive(Default)]
pub struct Credentials(Vec<Rule>);

struct Rule {
    servers: Wildcard<'static>,
    login: Option<(String, Secret)>,
}

impl Credentials {
    pub fn load(path: &Path) -> Result<Self> {
        let parsed = fs::read(path).map_err(Into::into).and_then(|bytes| Self::parse(&bytes));
        parsed.with_context(|| format!("credentials file {}", path.display()))
    }

    /// No error repeats any of the text, which may be a password.
    pub fn parse(file: &[u8]) -> Result<Self> {
        let text = String::from_utf8(secret::decode(file)?);
        let text = text.ok().context("it is not UTF-8; save it as that")?.replace("\r\n", "\n");
        // Files that were joined have a byte-order mark at the start of a line.
        let lines = text.split(['\r', '\n']).map(|line| line.trim_start_matches('\u{feff}').trim());
        let rules = (1..)
            .zip(lines)
            .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
            .map(|(number, line)| Rule::parse(line).with_context(|| format!("line {number}")));
        Ok(Self(rules.collect::<Result<_>>()?))
    }

    pub fn has_password(&self) -> bool {
        self.0.iter().any(|rule| rule.login.is_some())
    }

    /// `usual` is for a server that no line matches.
    pub fn access(&self, name: &Name, usual: &Access) -> Access {
        let matches = |rule: &&Rule| name.aliases().any(|a| rule.servers.is_match(a.as_bytes()));
        let Some(rule) = self.0.iter().find(matches) else { return usual.clone() };
        let (user, password) = rule.login.clone().unzip();
        Access { user, password, ..usual.clone() }
    }
}

impl Rule {
    fn parse(line: &str) -> Result<Self> {
        let (servers, rest) = first_word(line);
        let (user, rest) = first_word(rest);
        let unquoted = rest.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let login = match Secret::new(unquoted.unwrap_or(rest).as_bytes()) {
            Some(password) => Some((user.to_owned(), password)),
            None if user == "nopass" => None,
            None => bail!(
                "expected SERVER USER PASSWORD or SERVER nopass, parted by spaces; the user of \
                 requirepass is called default"
            ),
        };
        let servers = Wildcard::from_owned(servers.as_bytes().to_vec()).ok();
        let cure =
            "in the server's name, a backslash must be followed by *, ? or another backslash";
        Ok(Self { servers: servers.context(cure)?, login })
    }
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (word, rest.trim_start())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::server::listeners::Listener;

    #[test]
    fn the_first_line_that_matches_counts() {
        let file =
            "\u{feff}# ours\r\n6380 nopass\r\n\r\n shop/*\tops  two words # \r6379 default \" x \"";
        let credentials = Credentials::parse(file.as_bytes()).unwrap();
        let usual = Access { password: Secret::new(b"usual"), ..Access::default() };
        for (container, port, user, password) in [
            (Some("shop/cache-0"), 6380, None, None),
            (Some("shop/cache-0"), 6379, Some("ops"), Some("two words #")),
            (Some("other"), 6379, Some("default"), Some(" x ")),
            (None, 63790, None, Some("usual")),
        ] {
            let listener = Listener::Tcp(([127, 0, 0, 1], port).into());
            let access =
                credentials.access(&Name::new(container.map(Into::into), &listener), &usual);
            assert_eq!(access.user.as_deref(), user);
            assert_eq!(access.password.as_ref().map(Secret::expose), password.map(str::as_bytes));
        }
    }

    #[test]
    fn a_bad_line_is_named_but_not_repeated() {
        let error = Credentials::parse(b"# ours\r\n6379 hunter2\r\n").err().unwrap();
        let message = format!("{error:#}");
        assert!(message.starts_with("line 2: expected") && !message.contains("hunter2"));
    }
}
