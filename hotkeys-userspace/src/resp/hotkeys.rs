//! The subcommands of `HOTKEYS`.

use super::{Client, detail, reply::Reply, results};
use crate::{engine::Observer, session::StopReason};

const HELP: [&str; 26] = [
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
    "DETAIL [KEYS|FAMILIES|COMMANDS|CHANNELS|SCRIPTS|CLIENTS] [BY CPU|NET|CALLS] [COUNT k]",
    "    Show one of the session's rankings, with each row's commands, clients and databases.",
    "RESET",
    "    Discard a stopped session.",
    "WATCH START [percent]",
    "    Count for this connection alone, within an overhead budget. Default: 5.",
    "WATCH GET [RESET]",
    "    Show that count as JSON. With RESET, begin it afresh.",
    "WATCH STOP",
    "    End it, as closing the connection does.",
    "SERVERS",
    "    List the observed servers. If there are several, SELECT one by its name or port.",
    "HELP",
    "    Show this text.",
];

impl Client {
    pub(super) async fn hotkeys(&mut self, mut words: Vec<Vec<u8>>) -> Reply {
        let typed = words.remove(0);
        match typed.to_ascii_lowercase().as_slice() {
            b"help" => Reply::Array(HELP.map(Reply::Status).into()),
            b"servers" => self.list_servers().await,
            b"watch" => self.watch(&words).await,
            _ => match self.settle_on_server() {
                Ok(server) => in_session(&server.observer, &typed, words).await,
                Err(refusal) => refusal,
            },
        }
    }
}

async fn in_session(observer: &Observer, subcommand: &[u8], words: Vec<Vec<u8>>) -> Reply {
    let done = |outcome: Result<(), String>| outcome.map_or_else(Reply::error, |()| Reply::OK);
    match subcommand.to_ascii_lowercase().as_slice() {
        b"start" => {
            observer.refresh().await;
            done(observer.ask(move |engine| engine.start(&words)).await)
        }
        b"stop" => match observer.ask(|engine| engine.stop(StopReason::Command)).await {
            true => Reply::OK,
            false => Reply::Nil,
        },
        b"reset" => done(observer.ask(|engine| engine.reset()).await),
        b"get" => {
            let read =
                observer.ask(|engine| engine.session().map(|(session, _)| results::get(session)));
            read.await.unwrap_or(Reply::Nil)
        }
        b"detail" => observer.ask(move |engine| detail::answer(engine, &words)).await,
        _ => Reply::unknown_subcommand("HOTKEYS", subcommand),
    }
}
