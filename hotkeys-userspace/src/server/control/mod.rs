//! The control connection. It never writes a key or changes a setting.

mod login;

use std::{collections::HashMap, net::SocketAddr, time::Duration};

use anyhow::{Error, Result, anyhow, bail};
use redis::{FromRedisValue, RedisError, ServerError, Value};

pub use self::login::parse_client_info;
use super::{
    Unavailable,
    facts::Info,
    listeners::{self, Listener},
    process::Process,
    route::Route,
};
use crate::{secret::Secret, text};

/// Everything that the control connection cannot do without.
pub const SMALLEST_ACL: &str =
    "+echo +info +command +client|info +select +multi +exec +cluster|nodes";

/// How to get in.
#[derive(Clone, Default)]
pub struct Access {
    pub user: Option<String>,
    pub password: Option<Secret>,
    /// A certificate and its key, in PEM, for a server that asks its TLS clients for one.
    pub tls_identity: Option<(Vec<u8>, Vec<u8>)>,
    /// By upper-case name, the commands that `rename-command` has changed.
    pub renamed: HashMap<String, String>,
}

/// The control connection as the server sees it.
#[derive(Clone, Copy, Debug, Default)]
pub struct OwnClient {
    pub id: u64,
    pub fd: u32,
    /// `None` on a unix socket.
    pub address: Option<SocketAddr>,
}

pub struct Control {
    connection: redis::Connection,
    /// A request or a reply failed half way, so the two may be out of step.
    broken: bool,
    renamed: HashMap<String, String>,
    version: (u32, u32),
    pub listener: Listener,
    pub own: OwnClient,
}

impl Control {
    /// Connects to a socket that `process` owns, waiting `patience` for each answer.
    pub fn connect(process: &Process, access: &Access, patience: Duration) -> Result<Self> {
        if process.is_stopped() {
            // Each attempt would take a place in its backlog.
            bail!(Unavailable("it is stopped by a signal".into()));
        }
        let mut first_failure = None;
        for listener in listeners::of(process.proc())? {
            let tls_first = access.tls_identity.is_some();
            let transports: &[bool] = match listener {
                Listener::Unix(_) => &[false],
                Listener::Tcp(_) => &[tls_first, !tls_first],
            };
            for &tls in transports {
                match Self::dial(process, &listener, tls, access, patience) {
                    Ok(control) => return control.log_in(process, access),
                    Err(error) if error.is::<Unavailable>() => return Err(error),
                    Err(error) => drop(first_failure.get_or_insert(error)),
                }
            }
        }
        Err(first_failure.unwrap_or_else(|| Unavailable("it listens on no socket".into()).into()))
    }

    /// Succeeds if something answers in RESP, even with an error.
    fn dial(
        process: &Process,
        listener: &Listener,
        tls: bool,
        access: &Access,
        patience: Duration,
    ) -> Result<Self> {
        let route = Route::to(process, listener, tls, access)?;
        let greet = |command: Option<&redis::Cmd>| {
            let mut connection = route.client.get_connection_with_timeout(patience)?;
            connection.set_read_timeout(Some(patience))?;
            connection.set_write_timeout(Some(patience))?;
            let Some(command) = command else { return Ok((Value::Nil, connection)) };
            connection.send_packed_command(&command.get_packed_command())?;
            Ok::<_, RedisError>((connection.recv_response()?, connection))
        };
        let info = access.renamed.get("INFO").map_or("INFO", String::as_str);
        // The password is for a socket that is known to speak RESP. Before it, only `QUIT` is no error.
        let greeted = match access.password.as_ref().map(|_| greet(Some(&redis::cmd("QUIT")))) {
            None => greet(Some(redis::cmd(info).arg("cluster"))),
            Some(Ok((Value::ServerError(error), spent))) if is_full(&error) => {
                Ok((Value::ServerError(error), spent))
            }
            // The server has freed that place among its clients once the socket is closed.
            Some(Ok((reply, mut spent))) => {
                if reply == Value::Okay {
                    drop(spent.recv_response());
                }
                drop(spent);
                greet(None)
            }
            Some(Err(error)) => Err(error),
        };
        match greeted {
            Ok((Value::ServerError(error), _)) if is_full(&error) => {
                bail!(Unavailable("it has reached maxclients".into()))
            }
            Ok((_, connection)) => Ok(Self {
                connection,
                broken: false,
                renamed: access.renamed.clone(),
                version: (0, 0),
                listener: listener.clone(),
                own: OwnClient::default(),
            }),
            Err(error) if error.is_timeout() => Err(unavailable(&error)),
            Err(error) if listener.port().is_some() => bail!(
                "cannot talk to the server on {listener} ({error}); if it takes TLS with client \
                 certificates, pass --server-cert and --server-key"
            ),
            Err(error) => bail!(
                "cannot connect to the server's socket {listener} ({error}); run as root, or as a \
                 member of the socket's group"
            ),
        }
    }

    pub fn is_at_least(&self, major: u32, minor: u32) -> bool {
        self.version >= (major, minor)
    }

    pub fn is_open(&self) -> bool {
        !self.broken
    }

    /// `None` waits for as long as the server lives.
    pub fn set_patience(&self, patience: Option<Duration>) -> Result<()> {
        Ok(self.connection.set_read_timeout(patience)?)
    }

    /// The word under which the server knows `command`.
    pub fn spelling<'a>(&'a self, command: &'a [u8]) -> &'a [u8] {
        let renamed = str::from_utf8(command).ok().and_then(|name| self.renamed.get(name));
        renamed.map_or(command, String::as_bytes)
    }

    pub fn encode(&self, words: &[&[u8]]) -> Vec<u8> {
        let mut command = redis::Cmd::new();
        command.arg(self.spelling(words[0])).arg(&words[1..]);
        command.get_packed_command()
    }

    pub fn send(&mut self, requests: &[u8]) -> Result<()> {
        self.connection.send_packed_command(requests).map_err(|error| self.break_off(&error))
    }

    /// The next reply, which may be an error reply.
    pub fn receive(&mut self) -> Result<Value> {
        self.connection.recv_response().map_err(|error| self.break_off(&error))
    }

    fn break_off(&mut self, error: &RedisError) -> Error {
        self.broken = true;
        unavailable(error)
    }

    pub fn query<T: FromRedisValue>(&mut self, words: &[&str]) -> Result<T> {
        let bytes: Vec<&[u8]> = words.iter().map(|word| word.as_bytes()).collect();
        self.send(&self.encode(&bytes))?;
        let reply = accept(words[0], self.receive()?)?;
        T::from_redis_value(reply).map_err(|_| anyhow!("{}'s reply has an unknown shape", words[0]))
    }

    pub fn info(&mut self, section: &str) -> Result<Info> {
        Ok(Info::new(&self.query::<Vec<u8>>(&["INFO", section])?))
    }
}

/// Turns an error reply to `command` into its cause and cure.
pub fn accept(command: &str, reply: Value) -> Result<Value> {
    let Value::ServerError(error) = reply else { return Ok(reply) };
    let details = error.details().unwrap_or_default();
    match error.code() {
        _ if is_full(&error) => bail!(Unavailable("it has reached maxclients".into())),
        "LOADING" => bail!(Unavailable("it is loading its data".into())),
        "BUSY" => bail!(Unavailable("it is busy with a script".into())),
        "MASTERDOWN" => bail!(Unavailable("it has lost its primary".into())),
        "NOAUTH" => bail!(
            "the server needs a password; give it in --server-password-file or \
             HOTKEYS_SERVER_PASSWORD"
        ),
        // `EXEC` wraps it in an error of its own.
        code if code == "NOPERM" || details.contains("NOPERM") => {
            bail!("the server's ACL denies {command}; give the user {SMALLEST_ACL}")
        }
        _ if details.starts_with("unknown command") => bail!(
            "the server has no {command} command; if it is renamed, pass --renamed {command}=NEW"
        ),
        code => bail!("the server refused {command}: {code} {}", text::escape(details.as_bytes())),
    }
}

fn is_full(error: &ServerError) -> bool {
    error.to_string().contains("max number")
}

fn unavailable(error: &RedisError) -> Error {
    let why = if error.is_timeout() {
        "it timed out".into()
    } else if error.is_connection_dropped() {
        "it dropped our connection, which needs 1 MB from client-output-buffer-limit and \
         maxmemory-clients"
            .into()
    } else {
        error.to_string()
    };
    Unavailable(why).into()
}
