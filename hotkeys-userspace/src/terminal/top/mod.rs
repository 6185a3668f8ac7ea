//! The live view.

mod draw;
mod view;

use std::{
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

use self::view::View;
use super::fleet::Fleet;
use crate::{rank::Metric, report::Report};

const REFRESH: Duration = Duration::from_secs(1);
const INPUT_POLL: Duration = Duration::from_millis(50);

/// Runs until the user quits or `interrupted` is set.
pub fn run(fleet: &Fleet, metric: Metric, interrupted: &AtomicBool) -> Result<()> {
    let mut terminal =
        ratatui::try_init().context("cannot use the terminal; try `hotkeys report`")?;
    // Log lines would tear the screen, and the header shows what matters.
    log::set_max_level(log::LevelFilter::Off);
    let (send_report, reports) = mpsc::channel();
    let (keep_reading, told_to_stop) = mpsc::channel::<()>();
    let outcome = thread::scope(|scope| {
        scope.spawn(move || {
            while told_to_stop.recv_timeout(REFRESH) == Err(mpsc::RecvTimeoutError::Timeout) {
                drop(send_report.send(fleet.read(true, REFRESH / 2)));
            }
        });
        let outcome = interact(&mut terminal, View::new(metric), &reports, interrupted);
        drop(keep_reading);
        outcome
    });
    ratatui::restore();
    outcome
}

fn interact(
    terminal: &mut DefaultTerminal,
    mut view: View,
    reports: &mpsc::Receiver<Report>,
    interrupted: &AtomicBool,
) -> Result<()> {
    let mut is_stale = true;
    while !view.quitting && !interrupted.load(Ordering::Relaxed) {
        for report in reports.try_iter() {
            view.receive(report);
            is_stale = true;
        }
        if std::mem::take(&mut is_stale) {
            terminal.draw(|frame| draw::draw(frame, &view))?;
        }
        if event::poll(INPUT_POLL)? {
            if let Event::Key(key) = event::read()? {
                view.press(key);
            }
            is_stale = true;
        }
    }
    Ok(())
}
