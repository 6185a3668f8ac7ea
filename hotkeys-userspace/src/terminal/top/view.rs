//! What the live view shows, and how keys change it.

use std::{
    collections::VecDeque,
    hash::{BuildHasher, RandomState},
};

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use crate::{
    rank::Metric,
    report::{Node, Ranking, Report, Row},
};

/// Refreshes that a sparkline can look back on.
const HISTORY: usize = 120;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Page {
    Ranking(Ranking),
    Causes,
}

impl Page {
    /// In the order of their digits.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        Ranking::ALL.into_iter().map(Self::Ranking).chain([Self::Causes])
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Ranking(ranking) => ranking.name(),
            Self::Causes => "causes",
        }
    }
}

/// A hash of what tells a row from all others, from one refresh to the next.
type RowId = u64;

pub struct View {
    metric: Metric,
    page: Page,
    shows_detail: bool,
    is_paused: bool,
    /// Always the latest, as the probes go on while the table is paused.
    nodes: Vec<Node>,
    shown: Report,
    hasher: RandomState,
    /// Oldest first, the rates of each refresh's rows.
    history: VecDeque<Vec<(RowId, [f32; 3])>>,
    /// The row that the user moved to, which is followed as the ranking changes, and its name.
    chosen: Option<(RowId, String)>,
}

#[derive(PartialEq, Eq)]
pub enum Next {
    GoOn,
    Quit,
}

impl View {
    pub fn new(metric: Metric) -> Self {
        Self {
            metric,
            page: Page::Ranking(Ranking::Keys),
            shows_detail: false,
            is_paused: false,
            nodes: Vec::new(),
            shown: Report::default(),
            hasher: RandomState::new(),
            history: VecDeque::new(),
            chosen: None,
        }
    }

    pub fn receive(&mut self, report: Report) {
        self.nodes.clone_from(&report.nodes);
        if self.is_paused {
            return;
        }
        self.shown = report;
        self.shown.sort(self.metric);
        let rows = Ranking::ALL
            .into_iter()
            .flat_map(|ranking| self.shown.rows(ranking).iter().map(move |row| (ranking, row)));
        let rates = rows.map(|(ranking, row)| {
            (self.id_in(ranking, row), Metric::ALL.map(|metric| self.rate(row, metric) as f32))
        });
        self.history.push_back(rates.collect());
        if self.history.len() > HISTORY {
            self.history.pop_front();
        }
    }

    pub fn press(&mut self, key: KeyEvent) -> Next {
        let pages: Vec<Page> = Page::all().collect();
        let page = pages.iter().position(|&page| page == self.page).unwrap_or(0);
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => {
                return Next::Quit;
            }
            KeyCode::Char('q') => return Next::Quit,
            KeyCode::Char('c') => self.metric = Metric::Cpu,
            KeyCode::Char('b') => self.metric = Metric::Bytes,
            KeyCode::Char('n') => self.metric = Metric::Calls,
            KeyCode::Char('f') if self.page == Page::Ranking(Ranking::Families) => {
                self.turn_to(Page::Ranking(Ranking::Keys))
            }
            KeyCode::Char('f') => self.turn_to(Page::Ranking(Ranking::Families)),
            KeyCode::Char(digit @ '1'..='8') => self.turn_to(pages[digit as usize - '1' as usize]),
            KeyCode::Tab | KeyCode::Right => self.turn_to(pages[(page + 1) % pages.len()]),
            KeyCode::BackTab | KeyCode::Left => {
                self.turn_to(pages[(page + pages.len() - 1) % pages.len()])
            }
            KeyCode::Char('p' | ' ') => self.is_paused = !self.is_paused,
            KeyCode::Enter => {
                self.shows_detail = !self.shows_detail;
                self.step(0);
            }
            KeyCode::Esc => (self.shows_detail, self.chosen) = (false, None),
            KeyCode::Up | KeyCode::Char('k') => self.step(-1),
            KeyCode::Down | KeyCode::Char('j') => self.step(1),
            _ => {}
        }
        self.shown.sort(self.metric);
        Next::GoOn
    }

    fn turn_to(&mut self, page: Page) {
        (self.page, self.chosen) = (page, None);
    }

    fn step(&mut self, rows: isize) {
        let target = self.selected().map_or(0, |index| index.saturating_add_signed(rows));
        let row = self.rows().get(target).or(self.rows().last());
        self.chosen = row.and_then(|row| Some((self.id(row)?, row.name.clone())));
    }

    fn id_in(&self, ranking: Ranking, row: &Row) -> RowId {
        // Only a key belongs to one node.
        let node = row.nodes.first().filter(|_| ranking == Ranking::Keys);
        self.hasher.hash_one((ranking.name(), &row.name, &row.user, &row.library, node))
    }

    fn id(&self, row: &Row) -> Option<RowId> {
        let Page::Ranking(ranking) = self.page else { return None };
        Some(self.id_in(ranking, row))
    }

    pub fn metric(&self) -> Metric {
        self.metric
    }

    pub fn page(&self) -> Page {
        self.page
    }

    pub fn shows_detail(&self) -> bool {
        self.shows_detail && self.page != Page::Causes
    }

    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn report(&self) -> &Report {
        &self.shown
    }

    pub fn rows(&self) -> &[Row] {
        match self.page {
            Page::Ranking(ranking) => self.shown.rows(ranking),
            Page::Causes => &[],
        }
    }

    /// `None` if the chosen row has dropped out of the ranking.
    pub fn selected(&self) -> Option<usize> {
        let is_chosen = |row| self.chosen.as_ref().is_none_or(|(id, _)| Some(*id) == self.id(row));
        self.rows().iter().position(is_chosen)
    }

    pub fn chosen_name(&self) -> Option<&str> {
        self.chosen.as_ref().map(|(_, name)| name.as_str())
    }

    /// The seconds that the row's amounts cover.
    pub fn seconds(&self, row: &Row) -> f64 {
        let nodes = self.shown.nodes.iter().filter(|node| row.nodes.contains(&node.name));
        nodes.map(Node::seconds).fold(0.001, f64::max)
    }

    pub fn rate(&self, row: &Row, metric: Metric) -> f64 {
        row.amounts.get(metric) as f64 / self.seconds(row)
    }

    /// The row's rate at each refresh, oldest first; 0 where it was not among the top.
    pub fn trend(&self, row: &Row) -> Vec<u64> {
        let id = self.id(row);
        let rate = |rows: &Vec<(RowId, [f32; 3])>| {
            let found = rows.iter().find(|(other, _)| Some(*other) == id);
            found.map_or(0, |(_, rates)| rates[self.metric as usize] as u64)
        };
        self.history.iter().map(rate).collect()
    }
}
