//! Hit ratio against size. The sizes double, so they are evenly spaced.

use super::Outcomes;
use crate::cli::output;

const BAR_WIDTH: f64 = 40.0;
const COLOURS: [&str; 2] = ["#1b6ac9", "#d1600a"];
/// The edges of the plotted area, in a picture of 640 by 400.
const LEFT: f64 = 60.0;
const RIGHT: f64 = 610.0;
const TOP: f64 = 60.0;
const BOTTOM: f64 = 350.0;

pub fn bars(results: &[Outcomes]) -> anyhow::Result<()> {
    results.iter().try_for_each(|Outcomes { name, by_size, .. }| {
        output::line(format!("\nHit ratio by entries, {name}"))?;
        by_size.iter().try_for_each(|(size, tally)| {
            let bar = "█".repeat((tally.hit_ratio() * BAR_WIDTH).round() as usize);
            output::line(format!(
                "{size:>10}  {:>7}  {bar}",
                output::percent(tally.hits, tally.reads)
            ))
        })
    })
}

pub fn svg(results: &[Outcomes]) -> String {
    let sizes = results.first().map_or(&[][..], |first| &first.by_size);
    let x = |index: usize| LEFT + (RIGHT - LEFT) * index as f64 / (sizes.len().max(2) - 1) as f64;
    let y = |ratio: f64| BOTTOM - (BOTTOM - TOP) * ratio;
    let label = |x: f64, y: f64, anchor: &str, colour: &str, text: &str| {
        let text = text.replace('&', "&amp;").replace('<', "&lt;").replace(char::is_control, " ");
        format!(
            r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{colour}">{text}</text>"#
        )
    };
    let mut shapes = vec![label((LEFT + RIGHT) / 2.0, BOTTOM + 40.0, "middle", "#333", "entries")];
    for percent in (0..=100).step_by(20) {
        let y = y(f64::from(percent) / 100.0);
        shapes.push(format!(r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/>"##));
        shapes.push(label(LEFT - 8.0, y + 4.0, "end", "#333", &format!("{percent}%")));
    }
    shapes.extend(sizes.iter().enumerate().map(|(index, (size, _))| {
        label(x(index), BOTTOM + 18.0, "middle", "#333", &size.to_string())
    }));
    for ((result, colour), line) in results.iter().zip(COLOURS).zip([22.0, 40.0]) {
        let points = Vec::from_iter(
            result
                .by_size
                .iter()
                .enumerate()
                .map(|(index, (_, tally))| (x(index), y(tally.hit_ratio()))),
        );
        let path = String::from_iter(points.iter().map(|(x, y)| format!("{x:.1},{y:.1} ")));
        shapes.push(format!(
            r#"<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>"#
        ));
        shapes.extend(
            points.iter().map(|(x, y)| {
                format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#)
            }),
        );
        shapes.push(label(LEFT, line, "start", colour, &format!("Hit ratio of {}", result.name)));
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 640 400\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"640\" height=\"400\" fill=\"white\"/>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}
