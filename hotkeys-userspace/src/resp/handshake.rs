//! The commands that client libraries send before their user's first one, and `INFO`.

use std::{fmt::Write, time::Duration};

use super::{
    Client, MAX_CONNECTIONS,
    reply::{Protocol, Reply, quote},
};
use crate::{host::Scope, session::options::integer};

/// The Redis release whose `HOTKEYS` we answer. Libraries look at it before they send the command.
const REDIS_VERSION: &str = "8.6.0";
/// Slows down guessing.
const WRONG_PASSWORD_DELAY: Duration = Duration::from_millis(100);

impl Client {
    pub(super) async fn auth(&mut self, words: &[Vec<u8>]) -> Reply {
        let outcome = match words {
            [_] if self.endpoint.password.is_none() => Err(Reply::error(
                "AUTH <password> called without any password configured for the default user. Are \
                 you sure your configuration is correct?",
            )),
            [password] => self.log_in(b"default", password).await,
            [user, password] => self.log_in(user, password).await,
            _ => Err(Reply::error("syntax error")),
        };
        outcome.err().unwrap_or(Reply::OK)
    }

    async fn log_in(&mut self, user: &[u8], password: &[u8]) -> Result<(), Reply> {
        let endpoint = &self.endpoint;
        let matches = endpoint.password.as_ref().is_none_or(|secret| secret.matches(password));
        let is_own =
            user == b"default" || endpoint.user.as_deref().map(str::as_bytes) == Some(user);
        if matches && (is_own || endpoint.servers.scope() == Scope::All) {
            // Any other name is that of a server.
            if !is_own {
                self.choose(user)?;
            }
            self.authenticated = true;
            return Ok(());
        }
        tokio::time::sleep(WRONG_PASSWORD_DELAY).await;
        Err(Reply::Error("WRONGPASS invalid username-password pair or user is disabled.".into()))
    }

    pub(super) async fn hello(&mut self, words: &[Vec<u8>]) -> Reply {
        if let Err(refusal) = self.negotiate(words).await {
            return refusal;
        }
        Reply::Map(vec![
            ("server", Reply::bulk("redis")),
            ("version", Reply::bulk(REDIS_VERSION)),
            ("proto", Reply::Integer(self.protocol as u64)),
            ("id", Reply::Integer(self.id)),
            ("mode", Reply::bulk("standalone")),
            ("role", Reply::bulk("master")),
            ("modules", Reply::Array(Vec::new())),
        ])
    }

    async fn negotiate(&mut self, words: &[Vec<u8>]) -> Result<(), Reply> {
        let protocol = match words.first().map(|version| integer(version)) {
            None => self.protocol,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => {
                return Err(Reply::Error("NOPROTO unsupported protocol version".into()));
            }
            Some(None) => {
                return Err(Reply::error("Protocol version is not an integer or out of range"));
            }
        };
        let (mut credentials, mut name) = (None, None);
        let mut rest = words.get(1..).unwrap_or_default();
        while let [option, later @ ..] = rest {
            match (option.to_ascii_uppercase().as_slice(), later) {
                (b"AUTH", [user, password, later @ ..]) => {
                    (credentials, rest) = (Some((user, password)), later)
                }
                (b"SETNAME", [new_name, later @ ..]) => (name, rest) = (Some(new_name), later),
                _ => {
                    return Err(Reply::error(format_args!(
                        "Syntax error in HELLO option '{}'",
                        quote(option)
                    )));
                }
            }
        }
        if let Some((user, password)) = credentials {
            self.log_in(user, password).await?;
        }
        if !self.authenticated {
            return Err(Reply::Error(
                "NOAUTH HELLO needs AUTH first, or its own AUTH option".into(),
            ));
        }
        name.map_or(Ok(()), |name| self.set_name(name))?;
        self.protocol = protocol;
        Ok(())
    }

    fn set_name(&mut self, name: &[u8]) -> Result<(), Reply> {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(Reply::error(
                "Client names cannot contain spaces, newlines or special characters.",
            ));
        }
        self.name = (!name.is_empty()).then(|| name.to_vec());
        Ok(())
    }

    pub(super) fn client(&mut self, subcommand: &[u8], rest: &[Vec<u8>]) -> Reply {
        let lower = String::from_utf8_lossy(subcommand).to_ascii_lowercase();
        match (lower.as_str(), rest) {
            ("id", []) => Reply::Integer(self.id),
            ("getname", []) => self.name.clone().map_or(Reply::Nil, Reply::Bulk),
            ("setname", [name]) => self.set_name(name).err().unwrap_or(Reply::OK),
            ("setinfo", [attribute, _]) => match attribute.to_ascii_lowercase().as_slice() {
                b"lib-name" | b"lib-ver" => Reply::OK,
                _ => Reply::error(format_args!("Unrecognized option '{}'", quote(attribute))),
            },
            ("help", []) => {
                Reply::Array(vec![Reply::Status("CLIENT ID | GETNAME | SETNAME | SETINFO")])
            }
            _ => Reply::unknown_subcommand("CLIENT", subcommand),
        }
    }

    pub(super) async fn info(&self, wanted: &[Vec<u8>]) -> Reply {
        let endpoint = &self.endpoint;
        let connected = MAX_CONNECTIONS - endpoint.places.available_permits();
        let mut sections = vec![
            (
                "Server",
                vec![
                    ("redis_version", REDIS_VERSION.into()),
                    ("redis_mode", "standalone".into()),
                    ("hotkeys_version", env!("CARGO_PKG_VERSION").into()),
                    ("process_id", std::process::id().to_string()),
                    ("uptime_in_seconds", endpoint.started.elapsed().as_secs().to_string()),
                    ("connected_clients", connected.to_string()),
                ],
            ),
            // Some libraries wait for these two.
            ("Persistence", vec![("loading", "0".into())]),
            ("Replication", vec![("role", "master".into())]),
        ];
        if endpoint.servers.scope() == Scope::All {
            sections.push(("Host", self.host_fields()));
        }
        if let Ok(server) = self.server() {
            sections.extend(server.observer.ask(|engine| engine.status()).await);
        }

        let asked =
            |name: &str| wanted.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
        let all = wanted.is_empty() || ["all", "default", "everything"].into_iter().any(asked);
        let texts =
            sections.iter().filter(|(title, _)| all || asked(title)).map(|(title, fields)| {
                fields.iter().fold(format!("# {title}\r\n"), |mut text, (name, value)| {
                    // Writing to a string cannot fail.
                    let _ = write!(text, "{name}:{}\r\n", value.replace(['\r', '\n'], " "));
                    text
                })
            });
        Reply::Text(texts.collect::<Vec<_>>().join("\r\n"))
    }
}

/// Describes no command, which makes redis-cli fall back on its own hints.
pub fn command(words: &[Vec<u8>]) -> Reply {
    let Some((subcommand, names)) = words.split_first() else { return Reply::Array(Vec::new()) };
    match subcommand.to_ascii_uppercase().as_slice() {
        b"DOCS" => Reply::Map(Vec::new()),
        b"COUNT" => Reply::Integer(0),
        b"LIST" => Reply::Array(Vec::new()),
        b"INFO" => Reply::Array(vec![Reply::Nil; names.len()]),
        _ => Reply::unknown_subcommand("COMMAND", subcommand),
    }
}
