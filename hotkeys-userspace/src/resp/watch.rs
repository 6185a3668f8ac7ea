//! `HOTKEYS WATCH`: how `hotkeys report` and `hotkeys top` count through a daemon.

use super::{Client, reply::Reply};
use crate::{
    engine::{DEFAULT_BUDGET, SHARED_CAPACITY, Watch},
    report::MAX_ROWS,
    sampling::parse_budget,
};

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
            _ => Err("syntax error".into()),
        };
        outcome.unwrap_or_else(Reply::error)
    }

    async fn start_watch(&mut self, budget: Result<f64, String>) -> Result<Reply, String> {
        let budget = budget?;
        let observer = self.endpoint.observer.clone();
        self.watch = None;
        observer.refresh().await;
        let id = observer.ask(move |engine| engine.watch(budget, SHARED_CAPACITY)).await?;
        self.watch = Some(Watch { observer, id });
        Ok(Reply::OK)
    }

    async fn read_watch(&self, restart: bool) -> Result<Reply, String> {
        let Some(watch) = &self.watch else { return Ok(Reply::Nil) };
        let report = watch.read(MAX_ROWS, restart).await;
        serde_json::to_vec(&report).map(Reply::Bulk).map_err(|error| error.to_string())
    }
}
