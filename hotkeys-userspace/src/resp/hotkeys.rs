//! The subcommands of `HOTKEYS`.

use super::{Client, detail, reply::Reply, results};
use crate::session::StopReason;

const HELP: [&str; 24] = [
    "HOTKEYS <subcommand> [<arg> [value] [opt] ...]. Subcommands are:",
    "START <METRICS count [CPU] [NET]> [COUNT k] [DURATION duration] [SAMPLE ratio] [SLOTS count slot...]",
    "    Begin a session, in place of a stopped one.",
    "    * METRICS: how many metrics follow; CPU ranks keys by time, NET by bytes.",
    "    * COUNT: keys in each ranking, from 1 to 64. Default: 10.",
    "    * DURATION: seconds until the session stops by itself. Default: 0, never.",
    "    * SAMPLE: do about 1/ratio of the work, and scale the results up. Default: 1.",
    "    * SLOTS: on a cluster node, rank only the keys in these slots.",
    "STOP",
    "    End the session and keep its results.",
    "GET",
    "    Show the session's rankings and totals.",
    "DETAIL [KEYS|FAMILIES] [BY CPU|NET|CALLS] [COUNT k]",
    "    Show the session's hot keys or key families, with their commands, clients and databases.",
    "RESET",
    "    Discard a stopped session.",
    "WATCH START [percent]",
    "    Count for this connection alone, within an overhead budget. Default: 5.",
    "WATCH GET [RESET]",
    "    Show that count as JSON. With RESET, begin it afresh.",
    "WATCH STOP",
    "    End it, as closing the connection does.",
    "HELP",
    "    Show this text.",
];

impl Client {
    pub(super) async fn hotkeys(&mut self, mut words: Vec<Vec<u8>>) -> Reply {
        let typed = words.remove(0);
        let subcommand = String::from_utf8_lossy(&typed).to_ascii_lowercase();
        let observer = &self.endpoint.observer;
        let done = |outcome: Result<(), String>| outcome.map_or_else(Reply::error, |()| Reply::OK);
        match (subcommand.as_str(), words.is_empty()) {
            ("start", _) => {
                observer.refresh().await;
                done(observer.ask(move |engine| engine.start(&words)).await)
            }
            ("stop", true) => match observer.ask(|engine| engine.stop(StopReason::Command)).await {
                true => Reply::OK,
                false => Reply::Nil,
            },
            ("reset", true) => done(observer.ask(|engine| engine.reset()).await),
            ("get", true) => {
                let read = observer
                    .ask(|engine| engine.session().map(|(session, _)| results::get(session)));
                read.await.unwrap_or(Reply::Nil)
            }
            ("detail", _) => observer.ask(move |engine| detail::answer(engine, &words)).await,
            ("watch", false) => self.watch(&words).await,
            ("help", true) => Reply::Array(HELP.map(Reply::Status).into()),
            ("stop" | "reset" | "get" | "watch" | "help", _) => {
                Reply::wrong_arity(&format!("hotkeys|{subcommand}"))
            }
            _ => Reply::unknown_subcommand("HOTKEYS", &typed),
        }
    }
}
