//! The live view's tables.

use ratatui::{
    Frame,
    layout::Rect,
    style::{Style, Stylize},
    text::Line,
    widgets::{Cell, Row, Table, TableState},
};

use super::view::View;
use crate::{
    rank::Metric,
    report::{
        Ranking, Report,
        units::{amount, percent},
    },
    terminal::format::{self, Whole},
    text,
};

const NUMBER_WIDTH: u16 = 7;
const LAST_WIDTH: u16 = 15;

fn number(text: String) -> Cell<'static> {
    Line::from(text).right_aligned().into()
}

pub fn draw_ranking(
    frame: &mut Frame<'_>,
    area: Rect,
    view: &View,
    ranking: Ranking,
    whole: &Whole,
) {
    let with_nodes = view.nodes().len() > 1;
    let longest_node = view.nodes().iter().map(|node| node.name.len() as u16).max().unwrap_or(0);
    let last_width =
        if with_nodes { longest_node.clamp(7, area.width.max(28) / 4) } else { LAST_WIDTH };
    let name_width = area.width.saturating_sub(5 * (NUMBER_WIDTH + 1) + last_width + 1);

    let titles =
        Metric::ALL.into_iter().zip(["CPU/s", "BYTES/s", "CALLS/s"]).map(|(metric, title)| {
            let cell = number(title.into());
            if metric == view.metric() { cell.reversed() } else { cell }
        });
    let first = format!("{} by {}", ranking.noun().to_uppercase(), view.metric().name());
    let heading = (std::iter::once(first.into()).chain(titles))
        .chain(["SHARE", "ERROR"].map(|title| number(title.into())))
        .chain([if with_nodes { "NODE" } else { format::note_title(ranking) }.into()]);
    let rows = view.rows().iter().map(|row| {
        let rates = Metric::ALL.map(|metric| amount(metric, view.rate(row, metric)));
        let standing = [whole.share(row), format::error(row, view.metric())];
        let last = if with_nodes {
            format::node_names(row)
        } else {
            format::note(ranking, row, view.metric())
        };
        let cells = std::iter::once(
            text::fit(&format::title(row, view.metric()), name_width.into()).into(),
        )
        .chain(rates.into_iter().chain(standing).map(number))
        .chain([text::fit(&last, last_width.into()).into()]);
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

pub fn draw_causes(frame: &mut Frame<'_>, area: Rect, report: &Report) {
    let with_nodes = report.nodes.len() > 1;
    let free = area.width.saturating_sub(2 * (NUMBER_WIDTH + 1) + 1);
    let last_width = (free * 3 / 5).min(40);
    let name_width = free - last_width;
    let heading = [
        "CAUSE".into(),
        number("CPU/s".into()),
        number("SHARE".into()),
        if with_nodes { "NODE" } else { "" }.into(),
    ];
    let rows = format::causes(report).into_iter().map(|(node, cause)| {
        Row::new([
            text::fit(&format::cause(cause), name_width.into()).into(),
            number(amount(Metric::Cpu, cause.cpu_us as f64 / node.seconds())),
            number(percent(cause.share)),
            if with_nodes { node.name.clone() } else { format::cause_note(node, cause) }.into(),
        ])
    });
    let widths = [name_width, NUMBER_WIDTH, NUMBER_WIDTH, last_width];
    frame.render_widget(Table::new(rows, widths).header(Row::new(heading).bold()), area);
}
