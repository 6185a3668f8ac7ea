//! Lays the live view out. It is made to fit 80 by 24.

use ratatui::{
    Frame,
    layout::{Constraint, Layout, Rect},
    style::{Style, Stylize},
    text::{Line, Span},
    widgets::{Block, Cell, Paragraph, Row, Sparkline, Table, TableState},
};

use super::view::View;
use crate::{rank::Metric, report::Node, terminal::format};

const KEYS: &str =
    "c CPU  b bytes  n calls  f keys/families  ↑↓ move  Enter detail  p pause  q quit";
const NUMBER_WIDTH: u16 = 7;
const LAST_WIDTH: u16 = 15;
const MAX_NOTICES: usize = 4;

pub fn draw(frame: &mut Frame<'_>, view: &View) {
    let header = header(view);
    let [top, table, detail, footer] = Layout::vertical([
        Constraint::Length(header.len() as u16),
        Constraint::Fill(1),
        Constraint::Length(if view.detail { 9 } else { 0 }),
        Constraint::Length(1),
    ])
    .areas(frame.area());
    frame.render_widget(Paragraph::new(header), top);
    draw_table(frame, table, view);
    draw_detail(frame, detail, view);
    frame.render_widget(Line::from(KEYS).dim(), footer);
}

fn header(view: &View) -> Vec<Line<'static>> {
    let up: Vec<&Node> = view.nodes.iter().filter(|node| node.up).collect();
    let subject = match &view.nodes[..] {
        [] => "measuring…".into(),
        [only] => format!("{} on {}", only.server, only.name),
        all => format!("{} of {} nodes up", up.len(), all.len()),
    };
    let worst = |value: fn(&Node) -> f64| up.iter().map(|node| value(node)).fold(0.0, f64::max);
    let cost = format!(
        "sampling {}, overhead {:.1}%{}",
        format::sampling(worst(|node| node.sample_ratio)),
        worst(|node| node.overhead_percent),
        if view.nodes.len() > 1 { " (worst node)" } else { "" }
    );
    let paused = if view.paused { " PAUSED ".reversed() } else { Span::default() };
    let mut lines = vec![
        Line::from(vec!["hotkeys  ".bold(), subject.into()]),
        Line::from(vec![cost.into(), "  ".into(), paused]),
    ];
    let down = view.nodes.iter().filter(|node| !node.up).map(|node| {
        Line::from(format!("{} DOWN: {}", node.name, node.error.as_deref().unwrap_or_default()))
            .red()
    });
    let gaps = up.iter().filter_map(|node| {
        Some(Line::from(format!("{}: {}", node.name, format::gaps(node)?)).yellow())
    });
    lines.extend(down.chain(gaps).take(MAX_NOTICES));
    lines
}

fn draw_table(frame: &mut Frame<'_>, area: Rect, view: &View) {
    let with_nodes = view.nodes.len() > 1;
    let longest_node = view.nodes.iter().map(|node| node.name.len() as u16).max().unwrap_or(0);
    let last_width =
        if with_nodes { longest_node.clamp(7, area.width.max(28) / 4) } else { LAST_WIDTH };
    let name_width = area.width.saturating_sub(5 * (NUMBER_WIDTH + 1) + last_width + 1);
    let number = |text: String| Cell::from(Line::from(text).right_aligned());

    let titles =
        Metric::ALL.into_iter().zip(["CPU/s", "BYTES/s", "CALLS/s"]).map(|(metric, title)| {
            let cell = number(title.into());
            if metric == view.metric { cell.reversed() } else { cell }
        });
    let first =
        format!("{} by {}", if view.families { "FAMILY" } else { "KEY" }, view.metric.name());
    let heading = (std::iter::once(first.into()).chain(titles))
        .chain(["SHARE", "ERROR"].map(|title| number(title.into())))
        .chain([if with_nodes { "NODE" } else { "COMMAND" }.into()]);
    let rows = view.rows().iter().map(|row| {
        let rates = Metric::ALL.map(|metric| format::amount(metric, view.rate(row, metric)));
        let standing =
            [format::percent(row.share.get(view.metric)), format::error(row, view.metric)];
        let last = if with_nodes {
            format::node_names(row)
        } else {
            format::parts(&row.commands, row.amounts.calls, 1)
        };
        let cells = std::iter::once(format::fit(&row.name, name_width.into()).into())
            .chain(rates.into_iter().chain(standing).map(number))
            .chain([format::fit(&last, last_width.into()).into()]);
        Row::new(cells)
    });
    let widths = [name_width].into_iter().chain([NUMBER_WIDTH; 5]).chain([last_width]);
    let table = Table::new(rows, widths)
        .header(Row::new(heading).bold())
        .row_highlight_style(Style::new().reversed());
    frame.render_stateful_widget(
        table,
        area,
        &mut TableState::new().with_selected(view.selected()),
    );
}

fn draw_detail(frame: &mut Frame<'_>, area: Rect, view: &View) {
    let row = view.selected().map(|index| &view.rows()[index]);
    let name = row.map(|row| row.name.as_str()).or(view.chosen_name()).unwrap_or_default();
    let block = Block::bordered()
        .title(format!(" {} ", format::fit(name, area.width.saturating_sub(4).into())));
    let inner = block.inner(area);
    let Some(row) = row else {
        return frame.render_widget(Paragraph::new("not among the hottest now").block(block), area);
    };
    let mut trend = view.trend(row);
    trend.drain(..trend.len().saturating_sub(inner.width.into()));
    let peak = format::amount(view.metric, trend.iter().copied().max().unwrap_or(0) as f64);
    let legend = format!(" {} over {} s, peak {peak}/s ", view.metric.name(), trend.len());
    frame.render_widget(block.title_bottom(legend), area);

    let [facts, chart] =
        Layout::vertical([Constraint::Length(4), Constraint::Fill(1)]).areas(inner);
    let lines = format::details(row, view.seconds(row)).map(Line::from);
    frame.render_widget(Paragraph::new(Vec::from(lines)), facts);
    frame.render_widget(Sparkline::default().data(trend).cyan(), chart);
}
