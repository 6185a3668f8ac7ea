//! The overhead of each mode as a bar chart, in SVG.

use super::overhead::Cell;

const LABELS: f64 = 230.0;
const BARS: f64 = 400.0;
const LINE: f64 = 21.0;

pub fn draw(cells: &[Cell]) -> String {
    let scale = BARS / cells.iter().map(Cell::ratio).fold(1.0, f64::max);
    let text = |x: f64, y: f64, style: &str, text: &str| {
        format!(r#"<text x="{x:.0}" y="{y:.0}" {style}>{text}</text>"#)
    };
    let mut y = LINE;
    let mut shapes = vec![text(
        10.0,
        y,
        r#"font-size="15""#,
        "Server CPU per GET, as a multiple of the untracked server's",
    )];
    for group in cells.chunk_by(|a, b| (a.server, a.pipeline) == (b.server, b.pipeline)) {
        y += LINE * 1.5;
        shapes.push(text(
            10.0,
            y,
            r#"font-weight="bold""#,
            &format!("Redis {}, pipeline {}", group[0].server, group[0].pipeline),
        ));
        for cell in group {
            y += LINE;
            let (width, colour) =
                (cell.ratio() * scale, if cell.mode.is_ours() { "#1f6feb" } else { "#9aa4af" });
            shapes.extend([
                text(LABELS - 8.0, y, r#"text-anchor="end""#, &cell.mode.name()),
                format!(r#"<rect x="{LABELS}" y="{:.0}" width="{width:.1}" height="15" fill="{colour}"/>"#, y - 12.0),
                text(LABELS + width + 6.0, y, "", &format!("{:.2}", cell.ratio())),
            ]);
        }
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{:.0}\" height=\"{:.0}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}\n</svg>\n",
        LABELS + BARS + 60.0,
        y + LINE,
        shapes.join("\n")
    )
}
