//! The causes as a bar, whose full width is one core, and its legend.

use ratatui::{
    style::{Color, Stylize},
    text::{Line, Span},
};
use unicode_width::UnicodeWidthStr;

use crate::{
    report::{Node, units::round_percent},
    terminal::format,
    text,
};

/// For the largest causes. They differ without colour too.
const FILLS: [(&str, Color); 4] =
    [("█", Color::Cyan), ("▓", Color::Yellow), ("▒", Color::Magenta), ("▚", Color::Green)];
const THE_REST: &str = "░";
const IDLE: &str = "·";
const NAME_WIDTH: usize = 28;

pub fn lines(node: Option<&Node>, width: usize) -> [Line<'static>; 2] {
    let Some((node, busy)) = node.and_then(|node| Some((node, node.busy()?))) else {
        return [Line::from(IDLE.repeat(width)).dim(), Line::default()];
    };
    let label = format!("{:>5} busy ", round_percent(busy));
    let cells = width.saturating_sub(label.width());
    let (mut bar, mut legend) = (Line::from(label.bold()), Line::from("   of that "));
    let (mut filled, mut share) = (0, 0.0);
    let mut fill_to = |share: f64, fill: &str| {
        let end = ((share.min(1.0) * cells as f64).round() as usize).max(filled);
        Span::from(fill.repeat(end - std::mem::replace(&mut filled, end)))
    };
    for (cause, (fill, color)) in node.causes.iter().zip(FILLS) {
        let name = text::fit(&format::cause(cause), NAME_WIDTH);
        let caption = format!(" {name} {} ", round_percent(cause.share));
        if legend.width() + caption.width() > width {
            break;
        }
        legend.extend([fill.fg(color), caption.into(), " ".into()]);
        share += cause.share;
        bar.push_span(fill_to(share.min(1.0) * busy, fill).fg(color));
    }
    bar.extend([fill_to(busy, THE_REST), fill_to(1.0, IDLE).dim()]);
    [bar, legend]
}
