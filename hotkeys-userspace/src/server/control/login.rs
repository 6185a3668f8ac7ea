//! Logs in, and finds out how the server sees the control connection.

use anyhow::{Context, Result, bail, ensure};
use redis::Value;

use super::{Access, Control, OwnClient, accept, is_full};
use crate::{
    server::{Unavailable, process::Process},
    text,
};

impl Control {
    pub(super) fn log_in(mut self, process: &Process, access: &Access) -> Result<Self> {
        if let Some(password) = &access.password {
            let user = access.user.as_deref().unwrap_or("default");
            self.authenticate(user, password.expose()).or_else(|refusal| {
                let bare = password.trimmed().filter(|_| !refusal.is::<Unavailable>());
                let is_in = bare.is_some_and(|bare| self.authenticate(user, bare.expose()).is_ok());
                if is_in { Ok(()) } else { Err(refusal) }
            })?;
        }
        let server = self.info("server")?;
        if server.number::<i32>("process_id")? != process.inner_pid()? {
            bail!("{} is answered by another process; pass that one's pid", self.listener);
        }
        self.version = server.version()?;
        ensure!(self.is_at_least(5, 0), "{} is too old; use Redis 5.0 or later", server.product()?);
        let own = if self.is_at_least(6, 2) {
            parse_client_info(&self.query::<String>(&["CLIENT", "INFO"])?)
        } else {
            self.find_among_clients()?
        };
        self.own = own.context("the server does not tell our connection's id and descriptor")?;
        Ok(self)
    }

    fn authenticate(&mut self, user: &str, password: &[u8]) -> Result<()> {
        let says = |reply: &Value, words| matches!(reply, Value::ServerError(error) if error.to_string().contains(words));
        let mut reply = self.attempt(&[b"AUTH", user.as_bytes(), password])?;
        // Redis 5, which keeps no record of errors.
        if says(&reply, "wrong number of arguments") {
            ensure!(user == "default", "this server is too old to have users; drop --server-user");
            reply = self.attempt(&[b"AUTH", password])?;
            if says(&reply, "no password is set") {
                return Ok(());
            }
        }
        match &reply {
            // The error's text is left out: some errors repeat the arguments.
            Value::ServerError(error) if !is_full(error) => bail!(
                "the server refused the password of user '{}' ({}); check --server-user and \
                 --server-password-file{}",
                text::escape(user.as_bytes()),
                error.code(),
                if password.trim_ascii() == password {
                    ""
                } else {
                    ", whose password begins or ends with a space"
                }
            ),
            _ => accept("AUTH", reply).map(drop),
        }
    }

    fn attempt(&mut self, words: &[&[u8]]) -> Result<Value> {
        self.send(&self.encode(words))?;
        self.receive()
    }

    /// Before Redis 6.2, a client can learn its own descriptor only from the list of all.
    fn find_among_clients(&mut self) -> Result<Option<OwnClient>> {
        let mut ask = |words: &[&[u8]]| match self.attempt(words)? {
            Value::ServerError(error) if error.code() == "NOPERM" => bail!(
                "the server's ACL denies CLIENT; on Redis 6.0, give the user +client|id +client|list"
            ),
            reply => accept("CLIENT", reply),
        };
        let id: u64 = redis::from_redis_value(ask(&[b"CLIENT", b"ID"])?)?;
        let all: Vec<u8> =
            redis::from_redis_value(ask(&[b"CLIENT", b"LIST", b"TYPE", b"normal"])?)?;
        let all = String::from_utf8_lossy(&all);
        Ok(all.lines().filter_map(parse_client_info).find(|client| client.id == id))
    }
}

pub fn parse_client_info(line: &str) -> Option<OwnClient> {
    let field = |name: &str| {
        line.split_whitespace().find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    };
    Some(OwnClient {
        id: field("id")?.parse().ok()?,
        fd: field("fd")?.parse().ok()?,
        address: field("addr")?.parse().ok(),
    })
}
