//! `HOTKEYS WATCH`: how `hotkeys report` and `hotkeys top` count through a daemon.

use super::{Client, reply::Reply};
use crate::{
    engine::{DEFAULT_BUDGET, SHARED_CAPACITY, Watch},
    host::{Name, Reading, Scope, Watches},
    report::{MAX_ROWS, Report},
    sampling::parse_budget,
};

pub enum Watching {
    One(Watch),
    /// Under `--all`, for a client that has chosen no server.
    All(Watches),
}

impl Client {
    pub(super) async fn watch(&mut self, words: &[Vec<u8>]) -> Reply {
        let upper: Vec<String> =
            words.iter().map(|word| String::from_utf8_lossy(word).to_ascii_uppercase()).collect();
        let upper: Vec<&str> = upper.iter().map(String::as_str).collect();
        let outcome = match upper[..] {
            ["START"] => self.start_watch(Ok(DEFAULT_BUDGET)).await,
            ["START", percent] => self.start_watch(parse_budget(percent)).await,
            ["GET"] => self.read_watch(false).await,
            ["GET", "RESET"] => self.read_watch(true).await,
            ["STOP"] => Ok(self.watch.take().map_or(Reply::Nil, |_| Reply::OK)),
            _ => Err(Reply::error("syntax error")),
        };
        outcome.unwrap_or_else(|refusal| refusal)
    }

    async fn start_watch(&mut self, budget: Result<f64, String>) -> Result<Reply, Reply> {
        let (budget, servers) = (budget.map_err(Reply::error)?, &self.endpoint.servers);
        self.watch = None;
        if servers.scope() == Scope::All && self.chosen.is_none() {
            let watches = servers.watch(budget, SHARED_CAPACITY);
            // It has begun everywhere once each engine has answered.
            watches.read(1, false).await;
            self.watch = Some(Watching::All(watches));
            return Ok(Reply::OK);
        }
        let observer = self.server()?.observer;
        observer.refresh().await;
        let id = observer.ask(move |engine| engine.watch(budget, SHARED_CAPACITY)).await;
        self.watch = Some(Watching::One(Watch { observer, id: id.map_err(Reply::error)? }));
        Ok(Reply::OK)
    }

    async fn read_watch(&self, restart: bool) -> Result<Reply, Reply> {
        let json =
            |report: &Report| serde_json::to_vec(report).map(Reply::Bulk).map_err(Reply::error);
        match &self.watch {
            None => Ok(Reply::Nil),
            Some(Watching::One(watch)) => json(&watch.read(MAX_ROWS, restart).await),
            Some(Watching::All(watches)) => {
                let mut pairs = Vec::new();
                for Reading { name, report } in watches.read(MAX_ROWS, restart).await {
                    let name = name.as_ref().map_or("", Name::as_str);
                    pairs.push(Reply::Array(vec![Reply::bulk(name), json(&report)?]));
                }
                Ok(Reply::Array(pairs))
            }
        }
    }
}
