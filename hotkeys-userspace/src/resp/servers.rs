//! How a client chooses among a host's servers: by `SELECT` or by its user name, which every
//! library can send again after it reconnects.

use super::{
    Client,
    reply::{Reply, quote},
};
use crate::{
    host::{Name, Scope, Server},
    session::options::integer,
};

/// How many names an error lists.
const MAX_NAMED: usize = 8;

impl Client {
    pub(super) fn select(&mut self, word: &[u8]) -> Reply {
        match (self.endpoint.servers.scope(), integer(word)) {
            // A client may be set up with its server's database, and libraries default to 0.
            (Scope::One, Some(0..)) | (Scope::All, Some(0)) => Reply::OK,
            (Scope::One, Some(_)) => Reply::error("DB index is out of range"),
            (Scope::One, None) => Reply::error("value is not an integer or out of range"),
            (Scope::All, _) => self.choose(word).err().unwrap_or(Reply::OK),
        }
    }

    pub(super) fn choose(&mut self, word: &[u8]) -> Result<(), Reply> {
        let (called, word) =
            (self.endpoint.servers.called(&String::from_utf8_lossy(word)), quote(word));
        match called.as_slice() {
            [server] => self.chosen = server.name.clone(),
            [] => Err(Reply::error(format!("no server is called '{word}'; see HOTKEYS SERVERS")))?,
            several => Err(Reply::error(format_args!(
                "'{word}' can mean several servers; SELECT, or log in as, one of {}",
                names(several)
            )))?,
        }
        Ok(())
    }

    /// The chosen server, or else the only one.
    pub(super) fn server(&self) -> Result<Server, Reply> {
        let mut servers = self.endpoint.servers.list();
        if let Some(name) = &self.chosen {
            let chosen = servers.into_iter().find(|server| server.name.as_ref() == Some(name));
            let gone = || Reply::error(format!("the server {name} is gone; see HOTKEYS SERVERS"));
            return chosen.ok_or_else(gone);
        }
        match servers.len() {
            0 => Err(Reply::error("no Redis or Valkey server is running")),
            1 => Ok(servers.remove(0)),
            _ => Err(Reply::error(format_args!(
                "several servers are running; SELECT, or log in as, one of {}",
                names(&servers)
            ))),
        }
    }

    /// A client that has used the only server keeps it when others start.
    pub(super) fn settle_on_server(&mut self) -> Result<Server, Reply> {
        self.server().inspect(|server| self.chosen = server.name.clone())
    }

    pub(super) fn host_fields(&self) -> Vec<(&'static str, String)> {
        let chosen = self.server().ok().and_then(|server| server.name);
        vec![
            ("servers", self.endpoint.servers.list().len().to_string()),
            ("selected_server", chosen.map(|name| name.to_string()).unwrap_or_default()),
        ]
    }

    /// `HOTKEYS SERVERS`
    pub(super) async fn list_servers(&self) -> Reply {
        let mut list = Vec::new();
        for Server { name, pid, observer } in self.endpoint.servers.list() {
            let status = observer.ask(|engine| engine.status()).await;
            let field = |wanted: &str| {
                let mut fields = status.iter().flat_map(|(_, fields)| fields);
                let found = fields.find(|(name, value)| *name == wanted && !value.is_empty());
                found.map(|(_, value)| value.as_str())
            };
            let text = |value: Option<&str>| value.map_or(Reply::Nil, Reply::bulk);
            let is_attached = field("attached") == Some("1");
            let observed_pid = field("observed_pid").filter(|_| is_attached);
            let pid = observed_pid.and_then(|pid| pid.parse().ok()).unwrap_or(pid.unsigned_abs());
            let name = name.as_ref();
            list.push(Reply::Map(vec![
                ("name", text(name.map(Name::as_str).or(field("observed_address")))),
                (
                    "port",
                    name.and_then(Name::port).map_or(Reply::Nil, |p| Reply::Integer(p.into())),
                ),
                ("container", text(name.and_then(Name::container))),
                ("pid", Reply::Integer(pid.into())),
                ("server", text(field("observed_server"))),
                ("attached", Reply::Integer(is_attached.into())),
                ("session", text(field("session_state"))),
                ("problem", text(field("observed_problem"))),
            ]));
        }
        Reply::Array(list)
    }
}

fn names(servers: &[Server]) -> String {
    let names = servers.iter().filter_map(|server| server.name.as_ref()).map(Name::as_str);
    let more = (servers.len() > MAX_NAMED).then_some("the others in HOTKEYS SERVERS");
    names.take(MAX_NAMED).chain(more).collect::<Vec<_>>().join(", ")
}
