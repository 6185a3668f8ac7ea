//! The live view.

mod bar;
mod draw;
mod pages;
mod view;

use std::{
    io,
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event},
};

use self::view::{Next, View};
use super::fleet::Fleet;
use crate::{rank::Metric, report::Report};

const REFRESH: Duration = Duration::from_secs(1);
const SIGNAL_POLL: Duration = Duration::from_millis(100);

enum News {
    Report(Box<Report>),
    Input(io::Result<Event>),
}

/// Runs until the user quits or `interrupted` is set.
pub fn run(fleet: &Fleet, metric: Metric, interrupted: &AtomicBool) -> Result<()> {
    let mut terminal =
        ratatui::try_init().context("cannot use the terminal; try `hotkeys report`")?;
    // Log lines would tear the screen, and the header shows what matters.
    log::set_max_level(log::LevelFilter::Off);
    let (send, news) = mpsc::channel();
    // On a thread that nobody waits for: once the terminal has hung up, `read` never returns.
    let send_input = send.clone();
    thread::spawn(move || while send_input.send(News::Input(event::read())).is_ok() {});

    let (keep_reading, told_to_stop) = mpsc::channel::<()>();
    let outcome = thread::scope(|scope| {
        scope.spawn(move || {
            while told_to_stop.recv_timeout(REFRESH) == Err(mpsc::RecvTimeoutError::Timeout) {
                drop(send.send(News::Report(fleet.read(true, REFRESH / 2).into())));
            }
        });
        let outcome = interact(&mut terminal, View::new(metric), &news, interrupted);
        drop(keep_reading);
        outcome
    });
    if terminal.show_cursor().is_err() {
        // There is no terminal left to restore, and its destructor would panic over that.
        std::mem::forget(terminal);
        return Ok(());
    }
    ratatui::restore();
    outcome
}

fn interact(
    terminal: &mut DefaultTerminal,
    mut view: View,
    news: &mpsc::Receiver<News>,
    interrupted: &AtomicBool,
) -> Result<()> {
    terminal.draw(|frame| draw::draw(frame, &view))?;
    while !interrupted.load(Ordering::Relaxed) {
        match news.recv_timeout(SIGNAL_POLL) {
            Ok(News::Report(report)) => view.receive(*report),
            Ok(News::Input(input)) => {
                if let Event::Key(key) = input?
                    && view.press(key) == Next::Quit
                {
                    break;
                }
            }
            Err(_) => continue,
        }
        terminal.draw(|frame| draw::draw(frame, &view))?;
    }
    Ok(())
}
