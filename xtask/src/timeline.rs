//! `cargo xtask timeline`: draws traces as one SVG picture, for the documentation.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::cli::Options;

const WIDTH: f64 = 900.0;
const LEFT: f64 = 130.0;
const RIGHT: f64 = WIDTH - 20.0;
const TOP: f64 = 34.0;
const ROW: f64 = 50.0;
const BAR: f64 = 22.0;
/// The width of a letter, at most.
const LETTER: f64 = 6.2;

const STYLE: &str = "text{font:11px sans-serif;fill:#222}.pass{fill:#9cc7f0}.held{fill:#fbe3b0}\
.span{fill:#e9e9e9}.signal{fill:#b3261e}.grid{stroke:#e2e2e2}.arrow{stroke:#b3261e;fill:none}";

/// A process and one of its tracks.
type Track = (u64, u64);

struct Slice {
    track: Track,
    category: String,
    name: String,
    start: f64,
    end: f64,
}

#[derive(Default)]
struct Timeline {
    names: BTreeMap<Track, String>,
    slices: Vec<Slice>,
    /// The ends of each arrow.
    arrows: BTreeMap<String, Vec<(Track, f64)>>,
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let mut timeline = Timeline::default();
    for path in &options.rest {
        let added = fs::read(path)
            .map_err(Into::into)
            .and_then(|text| timeline.add(&text));
        added.with_context(|| format!("cannot read the trace {}", path.display()))?;
    }
    print!("{}", timeline.draw()?);
    Ok(ExitCode::SUCCESS)
}

fn escape(text: &str) -> String {
    let text = text
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    text.replace(char::is_control, " ")
}

impl Timeline {
    fn add(&mut self, json: &[u8]) -> Result<()> {
        let mut open = BTreeMap::<Track, Vec<usize>>::new();
        for event in serde_json::from_slice::<Vec<Value>>(json)? {
            let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
            let number = |key| {
                event[key]
                    .as_u64()
                    .with_context(|| format!("{event} has no {key}"))
            };
            let (track, start) = ((number("pid")?, number("tid")?), number("ts")? as f64);
            let phase = text(&event["ph"]);
            match &*phase {
                "M" => drop(self.names.insert(track, text(&event["args"]["name"]))),
                "s" | "f" => self
                    .arrows
                    .entry(text(&event["id"]))
                    .or_default()
                    .push((track, start)),
                "E" => {
                    let begun = open.entry(track).or_default().pop();
                    self.slices[begun.context("a slice ends that has not begun")?].end = start;
                }
                "B" | "X" => {
                    if phase == "B" {
                        open.entry(track).or_default().push(self.slices.len());
                    }
                    self.slices.push(Slice {
                        track,
                        category: text(&event["cat"]),
                        name: text(&event["name"]),
                        start,
                        end: event["dur"]
                            .as_f64()
                            .map_or(f64::INFINITY, |length| start + length),
                    });
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn draw(&self) -> Result<String> {
        let times = self
            .slices
            .iter()
            .flat_map(|slice| [slice.start, slice.end]);
        let times = times.filter(|time| time.is_finite());
        let (first, last) = times.fold((f64::MAX, 0.0), |(a, b), time| (time.min(a), time.max(b)));
        ensure!(first < last, "there is nothing to draw");
        let mut tracks: Vec<_> = self.names.keys().copied().collect();
        tracks.retain(|&track| self.slices.iter().any(|slice| slice.track == track));
        tracks.sort_by_key(|track| (track.0, &self.names[track]));
        let x = |time: f64| LEFT + (time.min(last) - first) / (last - first) * (RIGHT - LEFT);
        let y =
            |track| TOP + ROW * tracks.iter().position(|&other| other == track).unwrap_or(0) as f64;
        let bottom = TOP + ROW * tracks.len() as f64;

        let mut svg = String::new();
        writeln!(
            svg,
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {bottom}" width="{WIDTH}" height="{bottom}">"#
        )?;
        writeln!(
            svg,
            r#"<style>{STYLE}</style><rect width="{WIDTH}" height="{bottom}" fill="white"/>"#
        )?;
        let power = 10_f64.powf(((last - first) / 10.0).log10().floor());
        let steps = [1.0, 2.0, 5.0, 10.0].map(|factor| factor * power);
        let step = steps
            .into_iter()
            .find(|step| (last - first) / step <= 10.0)
            .unwrap_or(power);
        for offset in (0..)
            .map(|n| f64::from(n) * step)
            .take_while(|offset| first + offset <= last)
        {
            let (at, millis) = (x(first + offset), offset / 1000.0);
            writeln!(
                svg,
                r#"<path class="grid" d="M{at:.1} 18V{bottom}"/><text x="{at:.1}" y="13" text-anchor="middle">{millis} ms</text>"#
            )?;
        }
        for &track in &tracks {
            // A queue's name ends with its device's, which may be long.
            let name = self.names[&track].split(" (").next().unwrap_or_default();
            writeln!(
                svg,
                r#"<text x="8" y="{}">{}</text>"#,
                y(track) + 15.0,
                escape(name)
            )?;
        }

        // Where the last label under each track ends.
        let mut taken = BTreeMap::<Track, f64>::new();
        for (index, slice) in self.slices.iter().enumerate() {
            let (left, top, name) = (x(slice.start), y(slice.track), escape(&slice.name));
            let (width, needed) = (
                (x(slice.end) - left).max(1.5),
                LETTER * slice.name.chars().count() as f64,
            );
            let category = &*slice.category;
            if !["pass", "held", "span", "signal"].contains(&category) {
                continue;
            }
            writeln!(
                svg,
                r#"<rect class="{category}" x="{left:.1}" y="{top}" width="{width:.1}" height="{BAR}"><title>{name}</title></rect>"#
            )?;
            let is_covered = self.slices[index + 1..].iter().any(|inner| {
                inner.track == slice.track
                    && inner.start < slice.end
                    && ["pass", "held"].contains(&&*inner.category)
            });
            let free_from = taken.entry(slice.track).or_insert(0.0);
            let below = left.min(WIDTH - needed).max(*free_from);
            let place = match category {
                "span" if is_covered => continue,
                _ if needed + 4.0 < width => (left + 4.0, top + 15.0),
                "pass" | "signal" if below - left < needed && below + needed <= WIDTH => {
                    *free_from = below + needed;
                    (below, top + BAR + 12.0)
                }
                _ => continue,
            };
            writeln!(
                svg,
                r#"<text x="{:.1}" y="{}">{name}</text>"#,
                place.0, place.1
            )?;
        }

        for ends in self.arrows.values() {
            if let [(source, sent), (target, arrived)] = ends[..] {
                let (edge, head) = if y(source) < y(target) {
                    (0.0, -6.0)
                } else {
                    (BAR, 6.0)
                };
                let (from, to) = (
                    (x(sent), y(source) + BAR - edge),
                    (x(arrived), y(target) + edge),
                );
                let middle = from.1.midpoint(to.1);
                writeln!(
                    svg,
                    r#"<path class="arrow" d="M{0:.1} {1}C{0:.1} {middle} {2:.1} {middle} {2:.1} {3}"/>"#,
                    from.0,
                    from.1,
                    to.0,
                    to.1 + head
                )?;
                writeln!(
                    svg,
                    r#"<path class="signal" d="M{:.1} {}l-3.5 {head}h7z"/>"#,
                    to.0, to.1
                )?;
            }
        }
        Ok(svg + "</svg>\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slice_is_drawn_to_scale_with_its_label_as_text() {
        let mut timeline = Timeline::default();
        let json = br#"[
            {"ph":"M","pid":1,"tid":2,"ts":0,"args":{"name":"queue <a>"}},
            {"ph":"B","pid":1,"tid":2,"ts":100,"cat":"held","name":"x & y"},
            {"ph":"E","pid":1,"tid":2,"ts":200},
            {"ph":"X","pid":1,"tid":2,"ts":200,"dur":200,"cat":"pass","name":"p"}]"#;
        timeline.add(json).unwrap();
        let svg = timeline.draw().unwrap();
        for part in [
            "queue &lt;a&gt;",
            "x &amp; y",
            r#"class="pass" x="380.0" y="34" width="500.0""#,
        ] {
            assert!(svg.contains(part), "no {part} in {svg}");
        }
        assert!(Timeline::default().draw().is_err());
    }
}
