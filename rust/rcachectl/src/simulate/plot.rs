// SPDX-License-Identifier: GPL-2.0

//! Draws the results as an SVG chart of the miss ratio against the cache size. The size axis is
//! logarithmic.

use std::collections::{BTreeMap, BTreeSet};

use super::replay::Outcome;
use crate::base::size::human;

const LEFT: f64 = 70.0;
const RIGHT: f64 = 570.0;
const TOP: f64 = 50.0;
const BOTTOM: f64 = 370.0;
/// The least distance between two labels on the size axis, in pixels.
const LABEL_WIDTH: f64 = 44.0;
/// The line colour for each policy. Colour-blind readers can tell these colours apart.
const COLOURS: [(&str, &str); 4] = [
    ("lru", "#d55e00"),
    ("s3fifo", "#0072b2"),
    ("hotspot", "#009e73"),
    ("adaptive", "#cc79a7"),
];
/// The SVG dash pattern for each value of `prefetch`.
const DASHES: [(&str, &str); 4] = [
    ("off", "none"),
    ("sequential", "2 4"),
    ("markov", "10 4 2 4"),
    ("both", "8 5"),
];

fn look_up<'a>(table: &[(&str, &'a str)], name: &str) -> &'a str {
    let found = table.iter().find(|(own, _)| *own == name);
    found.map_or("none", |(_, value)| value)
}

fn text(x: f64, y: f64, anchor: &str, text: &str) -> String {
    let text: String = text.chars().filter(|c| !c.is_control()).collect();
    let text = text
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#)
}

fn line(points: &[(f64, f64)], style: &str) -> String {
    let points: Vec<_> = points
        .iter()
        .map(|(x, y)| format!("{x:.1},{y:.1}"))
        .collect();
    format!(
        r#"<polyline points="{}" fill="none" {style}/>"#,
        points.join(" ")
    )
}

pub fn svg(title: &str, outcomes: &[Outcome]) -> String {
    let sizes: BTreeSet<_> = outcomes.iter().map(|outcome| outcome.size).collect();
    let log = |size: Option<&u64>| size.map_or(0.0, |size| (*size as f64).log2());
    let (least, most) = (log(sizes.first()) - 0.2, log(sizes.last()) + 0.2);
    let x = |size: u64| LEFT + (log(Some(&size)) - least) / (most - least) * (RIGHT - LEFT);
    // The vertical axis ends at the highest miss ratio, rounded up to a multiple of 10%.
    let worst = outcomes
        .iter()
        .filter_map(|outcome| outcome.miss_ratio)
        .fold(0.1, f64::max);
    let tenths = (worst * 10.0).ceil();
    let y = |ratio: f64| BOTTOM - ratio * 10.0 / tenths * (BOTTOM - TOP);

    let mut parts = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 820 420" font-family="sans-serif" font-size="13">"#.to_owned(),
        r#"<rect width="820" height="420" fill="white"/>"#.to_owned(),
        text(LEFT, 28.0, "start", &format!("Miss ratio of {title}")),
        text((LEFT + RIGHT) / 2.0, BOTTOM + 40.0, "middle", "Cache size"),
    ];
    let grid = r##"stroke="#ddd""##;
    for tenth in 0..=tenths as u32 {
        let y = y(f64::from(tenth) / 10.0);
        parts.push(line(&[(LEFT, y), (RIGHT, y)], grid));
        parts.push(text(
            LEFT - 8.0,
            y + 4.0,
            "end",
            &format!("{}%", tenth * 10),
        ));
    }
    let mut labelled = f64::MIN;
    for size in sizes.iter().copied() {
        parts.push(line(&[(x(size), TOP), (x(size), BOTTOM)], grid));
        if x(size) >= labelled + LABEL_WIDTH {
            labelled = x(size);
            parts.push(text(labelled, BOTTOM + 18.0, "middle", &human(size)));
        }
    }

    let mut curves = BTreeMap::<_, Vec<_>>::new();
    for outcome in outcomes {
        let point = outcome.miss_ratio.map(|ratio| (x(outcome.size), y(ratio)));
        curves
            .entry((&outcome.policy, &outcome.prefetch))
            .or_default()
            .extend(point);
    }
    for (row, ((policy, prefetch), points)) in curves.into_iter().enumerate() {
        let (colour, dashes) = (look_up(&COLOURS, policy), look_up(&DASHES, prefetch));
        let style = format!(r#"stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
        parts.push(line(&points, &style));
        let dot = |(x, y)| format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#);
        parts.extend(points.into_iter().map(dot));
        let y = TOP + 8.0 + 22.0 * row as f64;
        parts.push(line(&[(RIGHT + 16.0, y), (RIGHT + 52.0, y)], &style));
        parts.push(text(
            RIGHT + 60.0,
            y + 4.0,
            "start",
            &format!("{policy}, prefetch {prefetch}"),
        ));
    }
    parts.join("\n") + "\n</svg>\n"
}
