//! Latency by percentile, as SVG: one panel for each plotted scenario, with both axes logarithmic.

use super::{Report, Subject};

/// The horizontal axis ends at the 99.99th percentile.
pub const NINES: u32 = 4;
const PERCENTILE_LABELS: [&str; NINES as usize + 1] = ["0", "p90", "p99", "p99.9", "p99.99"];

// Mid-tones on no background, legible on a light page and on a dark one.
const INK: &str = "#7a828e";
const COLOURS: [&str; 4] = ["#2f81f7", "#d9730d", "#2da44e", "#a371f7"];
/// Lines differ by more than their colour.
const DASHES: [&str; 4] = ["none", "8 4", "2 4", "10 3 2 3"];

const WIDTH: f64 = 820.0;
const PANEL_HEIGHT: f64 = 320.0;
const LEFT: f64 = 76.0;
const RIGHT: f64 = 600.0;
const TOP: f64 = 44.0;
const BOTTOM: f64 = 280.0;

pub fn render(report: &Report) -> String {
    let panels: Vec<_> = report
        .scenarios
        .iter()
        .filter_map(|section| panel(section.plot_title.as_ref()?, &section.subjects))
        .collect();
    let height = PANEL_HEIGHT * panels.len().max(1) as f64;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' width='{WIDTH}' \
         height='{height}' font-family='sans-serif' font-size='13' fill='{INK}' role='img'>\n\
         <title>Latency by percentile</title>\n"
    );
    for (index, panel) in panels.iter().enumerate() {
        svg += &format!("<g transform='translate(0 {})'>\n{panel}\n</g>\n", PANEL_HEIGHT * index as f64);
    }
    svg + "</svg>\n"
}

fn panel(title: &str, subjects: &[Subject]) -> Option<String> {
    let magnitudes = || subjects.iter().flat_map(|subject| &subject.latency_curve).map(|(_, ms)| ms.log10());
    let lowest = magnitudes().reduce(f64::min)?.floor();
    let highest = magnitudes().reduce(f64::max)?.ceil().max(lowest + 1.0);
    let x = |nines: f64| LEFT + (RIGHT - LEFT) * nines / f64::from(NINES);
    let y = |magnitude: f64| BOTTOM - (BOTTOM - TOP) * (magnitude - lowest) / (highest - lowest);

    let mut shapes = vec![text(LEFT, TOP - 18.0, "font-size='15' font-weight='bold'", title)];
    for (nines, label) in PERCENTILE_LABELS.iter().enumerate() {
        let x = x(nines as f64);
        shapes.push(grid_line(&format!("M{x:.1} {TOP}V{BOTTOM}")));
        shapes.push(text(x, BOTTOM + 20.0, "text-anchor='middle'", label));
    }
    for magnitude in lowest as i32..=highest as i32 {
        let y = y(magnitude.into());
        let decimals = (-magnitude).max(0) as usize;
        shapes.push(grid_line(&format!("M{LEFT} {y:.1}H{RIGHT}")));
        let label = format!("{:.decimals$} ms", 10f64.powi(magnitude));
        shapes.push(text(LEFT - 8.0, y + 4.0, "text-anchor='end'", &label));
    }
    for (index, subject) in subjects.iter().enumerate() {
        let (colour, dashes) = (COLOURS[index % COLOURS.len()], DASHES[index % DASHES.len()]);
        let stroke = format!("fill='none' stroke='{colour}' stroke-width='2.5' stroke-dasharray='{dashes}'");
        let points = subject.latency_curve.iter().map(|(percentile, ms)| {
            format!("{:.1},{:.1}", x(-(1.0 - percentile / 100.0).log10()), y(ms.log10()))
        });
        shapes.push(format!("<polyline points='{}' {stroke}/>", points.collect::<Vec<_>>().join(" ")));
        let legend_y = TOP + 10.0 + 24.0 * index as f64;
        shapes.push(format!("<path d='M{} {legend_y}h28' {stroke}/>", RIGHT + 16.0));
        shapes.push(text(RIGHT + 52.0, legend_y + 4.0, "", &subject.label));
    }
    Some(shapes.join("\n"))
}

fn grid_line(path: &str) -> String {
    format!("<path d='{path}' stroke='{INK}' stroke-opacity='0.35'/>")
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    let content = content.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x:.1}' y='{y:.1}' {attributes}>{content}</text>")
}
