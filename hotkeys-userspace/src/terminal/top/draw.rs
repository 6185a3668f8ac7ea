//! Lays the live view out. It is made to fit 80 by 24.

use ratatui::{
    Frame,
    layout::{Constraint, Layout, Rect},
    style::Stylize,
    text::{Line, Span},
    widgets::{Block, Paragraph, Sparkline, Wrap},
};

use super::{
    bar, pages,
    view::{Page, View},
};
use crate::{
    report::{Node, units::amount},
    terminal::format::{self, Whole},
    text,
};

const KEYS: &str = "c CPU  b bytes  n calls  1-8 view  ↑↓ move  Enter detail  p pause  q quit";
const MAX_NOTICES: usize = 4;
/// The summary's room does not follow its length, or the table would jump.
const SUMMARY_CELLS: u16 = 320;

pub fn draw(frame: &mut Frame<'_>, view: &View) {
    let (header, width) = (header(view), frame.area().width);
    let summary_lines = SUMMARY_CELLS.div_ceil(width.max(80)).max(2);
    let [top, causes, summary, tabs, page, detail, caption, footer] = Layout::vertical([
        Constraint::Length(header.len() as u16),
        Constraint::Length(2),
        Constraint::Length(if view.shows_detail() { 0 } else { summary_lines }),
        Constraint::Length(1),
        Constraint::Fill(1),
        Constraint::Length(if view.shows_detail() { 9 } else { 0 }),
        Constraint::Length(1),
        Constraint::Length(1),
    ])
    .areas(frame.area());
    let report = view.report();
    frame.render_widget(Paragraph::new(header), top);
    frame.render_widget(
        Paragraph::new(Vec::from(bar::lines(report.busiest(), width.into()))),
        causes,
    );
    frame.render_widget(Paragraph::new(&*report.summary).wrap(Wrap { trim: true }), summary);
    frame.render_widget(tab_line(view), tabs);
    let whole = Whole::of(report, view.metric());
    let whole_name = match view.page() {
        Page::Ranking(ranking) => {
            pages::draw_ranking(frame, page, view, ranking, &whole);
            whole.name
        }
        Page::Causes => {
            pages::draw_causes(frame, page, report);
            "the main thread's CPU time"
        }
    };
    draw_detail(frame, detail, view);
    let whose = report.busiest().filter(|_| report.nodes.len() > 1);
    let whose = match (whose, report.busiest().and_then(format::wire)) {
        (Some(node), _) => format!("; the bar is {}", node.name),
        (None, Some(wire)) => format!("; wire {wire}"),
        (None, None) => String::new(),
    };
    frame.render_widget(Line::from(format!("SHARE is of {whole_name}{whose}")).dim(), caption);
    frame.render_widget(Line::from(KEYS).dim(), footer);
}

fn tab_line(view: &View) -> Line<'static> {
    let tabs = Page::all().zip(1..).flat_map(|(page, digit)| {
        let tab = Span::from(format!("{digit} {}", page.name()));
        [if page == view.page() { tab.reversed() } else { tab.dim() }, " ".into()]
    });
    tabs.collect()
}

fn header(view: &View) -> Vec<Line<'static>> {
    let up: Vec<&Node> = view.nodes().iter().filter(|node| node.up).collect();
    let subject = match view.nodes() {
        [] => "measuring…".into(),
        [only] => format!("{} on {}", only.server, only.name),
        all => format!("{} of {} nodes up", up.len(), all.len()),
    };
    let worst = |value: fn(&Node) -> f64| up.iter().map(|node| value(node)).fold(0.0, f64::max);
    let cost = format!(
        "sampling {}, overhead {:.1}%{}",
        format::sampling(worst(|node| node.sample_ratio)),
        worst(|node| node.overhead_percent),
        if view.nodes().len() > 1 { " (worst node)" } else { "" }
    );
    let paused = if view.is_paused() { " PAUSED ".reversed() } else { Span::default() };
    let mut lines = vec![
        Line::from(vec!["hotkeys  ".bold(), subject.into()]),
        Line::from(vec![cost.into(), "  ".into(), paused]),
    ];
    let down = view.nodes().iter().filter(|node| !node.up).map(|node| {
        Line::from(format!("{} DOWN: {}", node.name, node.error.as_deref().unwrap_or_default()))
            .red()
    });
    let gaps = up.iter().filter_map(|node| {
        Some(Line::from(format!("{}: {}", node.name, format::gaps(node)?)).yellow())
    });
    let running = up.iter().filter_map(|node| {
        Some(
            Line::from(format!(
                "{} runs {}",
                node.name,
                node.running.as_ref().filter(|it| it.is_stuck())?.describe()
            ))
            .red(),
        )
    });
    lines.extend(down.chain(running).chain(gaps).take(MAX_NOTICES));
    lines
}

fn draw_detail(frame: &mut Frame<'_>, area: Rect, view: &View) {
    let row = view.selected().map(|index| &view.rows()[index]);
    let name = row.map(|row| row.name.as_str()).or(view.chosen_name()).unwrap_or_default();
    let block = Block::bordered()
        .title(format!(" {} ", text::fit(name, area.width.saturating_sub(4).into())));
    let inner = block.inner(area);
    let Some(row) = row else {
        return frame.render_widget(Paragraph::new("not among the hottest now").block(block), area);
    };
    let mut trend = view.trend(row);
    trend.drain(..trend.len().saturating_sub(inner.width.into()));
    let peak = amount(view.metric(), trend.iter().copied().max().unwrap_or(0) as f64);
    let legend = format!(" {} over {} s, peak {peak}/s ", view.metric().name(), trend.len());
    frame.render_widget(block.title_bottom(legend), area);

    let [facts, chart] =
        Layout::vertical([Constraint::Length(4), Constraint::Fill(1)]).areas(inner);
    let lines = format::details(row, view.metric(), view.seconds(row)).map(Line::from);
    frame.render_widget(Paragraph::new(Vec::from(lines)), facts);
    frame.render_widget(Sparkline::default().data(trend).cyan(), chart);
}
