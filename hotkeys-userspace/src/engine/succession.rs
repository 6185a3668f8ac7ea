//! Follows the server from one process to the next.
//!
//! A link cannot do this itself. When a server dies while its child holds our socket, the link's
//! read does not return until the child exits too.

use std::sync::{Arc, mpsc};

use anyhow::{Result, anyhow};

use super::{
    link::{CHECK_PERIOD, Link, Shared},
    spawn,
};
use crate::server::process::Process;

/// Where the next process comes from when the server has exited.
pub enum Successors {
    /// Look for a newer server on the same sockets.
    Search,
    Given(mpsc::Receiver<Arc<Process>>),
}

pub fn run(
    shared: &Arc<Shared>,
    first: Arc<Process>,
    successors: &Successors,
    report_first: mpsc::Sender<Result<()>>,
) {
    let (mut next, mut report_first) = (Some(first), Some(report_first));
    while let Some(process) = next {
        let (link, report) = (Link::new(shared.clone(), process.clone()), report_first.take());
        if let Err(error) = spawn("link", move || link.run(report)) {
            log::error!("pid {}: {error:#}", process.pid());
            shared.set_problem(format!("{error:#}"));
        }
        while process.is_alive() && !shared.is_closed() {
            process.await_exit(CHECK_PERIOD);
        }
        shared.detach_if(|| true);
        next = await_successor(shared, successors, process.pid());
    }
}

/// `None` if the engine closes first.
fn await_successor(shared: &Shared, successors: &Successors, last: i32) -> Option<Arc<Process>> {
    let mut last_problem = String::new();
    while !shared.is_closed() {
        let (found, pause) = match successors {
            Successors::Search => (shared.find_successor().map(Arc::new), CHECK_PERIOD * 3),
            Successors::Given(given) => {
                (given.try_recv().map_err(|_| anyhow!("the server has exited")), CHECK_PERIOD)
            }
        };
        let problem = match found {
            Ok(process) => return Some(process),
            Err(error) => format!("{error:#}"),
        };
        if problem != last_problem {
            // Otherwise the link reports why, and a refusal is one line.
            if shared.has_known_a_server() {
                log::warn!("pid {last}: {problem}");
            }
            shared.set_problem(problem.clone());
            last_problem = problem;
        }
        shared.idle(pause);
    }
    None
}
