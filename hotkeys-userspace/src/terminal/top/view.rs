//! What the live view shows, and how keys change it.

use std::collections::VecDeque;

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use crate::{
    rank::Metric,
    report::{Node, Report, Row},
};

/// Refreshes that a sparkline can look back on.
const HISTORY: usize = 120;

pub struct View {
    pub metric: Metric,
    pub families: bool,
    pub detail: bool,
    pub paused: bool,
    pub quitting: bool,
    /// Always the latest, as the probes go on while the table is paused.
    pub nodes: Vec<Node>,
    shown: Report,
    /// Oldest first, the rates of each refresh's rows.
    history: VecDeque<Vec<(Identity, [f64; 3])>>,
    /// The row that the user moved to, which is followed as the ranking changes.
    chosen: Option<Identity>,
}

#[derive(Clone, PartialEq)]
struct Identity {
    name: String,
    /// `None` for a family, which spans nodes.
    node: Option<String>,
}

impl Identity {
    fn of(row: &Row, is_family: bool) -> Self {
        Self { name: row.name.clone(), node: row.nodes.first().filter(|_| !is_family).cloned() }
    }
}

impl View {
    pub fn new(metric: Metric) -> Self {
        Self {
            metric,
            families: false,
            detail: false,
            paused: false,
            quitting: false,
            nodes: Vec::new(),
            shown: Report::default(),
            history: VecDeque::new(),
            chosen: None,
        }
    }

    pub fn receive(&mut self, report: Report) {
        self.nodes.clone_from(&report.nodes);
        if self.paused {
            return;
        }
        self.shown = report;
        self.shown.sort(self.metric);
        let keys = self.shown.keys.iter().map(|row| (row, false));
        let rows = keys.chain(self.shown.families.iter().map(|row| (row, true)));
        let rates = rows.map(|(row, is_family)| {
            (Identity::of(row, is_family), Metric::ALL.map(|metric| self.rate(row, metric)))
        });
        self.history.push_back(rates.collect());
        if self.history.len() > HISTORY {
            self.history.pop_front();
        }
    }

    pub fn press(&mut self, key: KeyEvent) {
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                self.quitting = true
            }
            KeyCode::Char('q') => self.quitting = true,
            KeyCode::Char('c') => self.metric = Metric::Cpu,
            KeyCode::Char('b') => self.metric = Metric::Bytes,
            KeyCode::Char('n') => self.metric = Metric::Calls,
            KeyCode::Char('f') | KeyCode::Tab => {
                (self.families, self.chosen) = (!self.families, None)
            }
            KeyCode::Char('p' | ' ') => self.paused = !self.paused,
            KeyCode::Enter => {
                self.detail = !self.detail;
                self.step(0);
            }
            KeyCode::Esc => (self.detail, self.chosen) = (false, None),
            KeyCode::Up | KeyCode::Char('k') => self.step(-1),
            KeyCode::Down | KeyCode::Char('j') => self.step(1),
            _ => {}
        }
        self.shown.sort(self.metric);
    }

    fn step(&mut self, rows: isize) {
        let target = self.selected().map_or(0, |index| index.saturating_add_signed(rows));
        let row = self.rows().get(target).or(self.rows().last());
        self.chosen = row.map(|row| Identity::of(row, self.families));
    }

    pub fn rows(&self) -> &[Row] {
        if self.families { &self.shown.families } else { &self.shown.keys }
    }

    /// `None` if the chosen row has dropped out of the ranking.
    pub fn selected(&self) -> Option<usize> {
        let is_chosen =
            |row| self.chosen.as_ref().is_none_or(|it| *it == Identity::of(row, self.families));
        self.rows().iter().position(is_chosen)
    }

    pub fn chosen_name(&self) -> Option<&str> {
        self.chosen.as_ref().map(|chosen| chosen.name.as_str())
    }

    /// The seconds that the row's amounts cover.
    pub fn seconds(&self, row: &Row) -> f64 {
        let nodes = self.shown.nodes.iter().filter(|node| row.nodes.contains(&node.name));
        nodes.map(|node| node.duration_ms).max().unwrap_or(0).max(1) as f64 / 1000.0
    }

    pub fn rate(&self, row: &Row, metric: Metric) -> f64 {
        row.amounts.get(metric) as f64 / self.seconds(row)
    }

    /// The row's rate at each refresh, oldest first; 0 where it was not among the top.
    pub fn trend(&self, row: &Row) -> Vec<u64> {
        let identity = Identity::of(row, self.families);
        let rate = |rows: &Vec<(Identity, [f64; 3])>| {
            let found = rows.iter().find(|(other, _)| *other == identity);
            found.map_or(0, |(_, rates)| rates[self.metric as usize] as u64)
        };
        self.history.iter().map(rate).collect()
    }
}
