//! `cargo xtask timeline`: draws traces as one SVG picture, for the documentation.

use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::fs;
use std::ops::Range;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::cli::Options;

const SVG: &str = "http://www.w3.org/2000/svg";
const WIDTH: f64 = 900.0;
const LEFT: f64 = 130.0;
const RIGHT: f64 = WIDTH - 20.0;
const TOP: f64 = 44.0;
const ROW: f64 = 60.0;
const BAR: f64 = 22.0;
const BASELINE: f64 = 15.0;
/// The width of a letter, at most.
const LETTER: f64 = 6.2;

const STYLE: &str = "text{font-size:11px;font-family:sans-serif;fill:#222}\
.pass{fill:#9cc7f0;stroke:white}.held{fill:#fbe3b0}\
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

        let mut canvas = Canvas::new(tracks, first..last)?;
        canvas.grid()?;
        for (&track, name) in &self.names {
            // A queue's name ends with its device's, which may be long.
            canvas.heading(track, name.split(" (").next().unwrap_or_default())?;
        }
        let has_category = |slice: &Slice, wanted: &[&str]| wanted.contains(&&*slice.category);
        // Signals are thin, so they go on top.
        for layer in [&["span"][..], &["pass", "held"], &["signal"]] {
            for slice in self
                .slices
                .iter()
                .filter(|slice| has_category(slice, layer))
            {
                let covers = |inner: &Slice| {
                    inner.track == slice.track
                        && (slice.start..slice.end).contains(&inner.start)
                        && has_category(inner, &["pass", "held"])
                };
                canvas.bar(slice)?;
                if layer != ["span"] || !self.slices.iter().any(covers) {
                    canvas.label(slice)?;
                }
            }
        }
        for ends in self.arrows.values() {
            if let [source, target] = ends[..] {
                canvas.arrow(source, target)?;
            }
        }
        Ok(canvas.svg + "</svg>\n")
    }
}

struct Canvas {
    svg: String,
    tracks: Vec<Track>,
    time: Range<f64>,
    /// Where the last label ends that is beside a track's bars, for each category.
    labelled_to: BTreeMap<(Track, String), f64>,
}

impl Canvas {
    fn new(tracks: Vec<Track>, time: Range<f64>) -> Result<Self> {
        let size = format!(r#"width="{WIDTH}" height="{}""#, height(&tracks));
        let view = format!(r#"viewBox="0 0 {WIDTH} {}""#, height(&tracks));
        let mut svg = String::new();
        writeln!(svg, r#"<svg xmlns="{SVG}" {view} {size}>"#)?;
        writeln!(svg, r#"<style>{STYLE}</style><rect {size} fill="white"/>"#)?;
        Ok(Self {
            svg,
            tracks,
            time,
            labelled_to: BTreeMap::new(),
        })
    }

    fn x(&self, time: f64) -> f64 {
        let Range { start, end } = self.time;
        LEFT + (time.min(end) - start) / (end - start) * (RIGHT - LEFT)
    }

    fn y(&self, track: Track) -> f64 {
        let row = self.tracks.iter().position(|&other| other == track);
        TOP + ROW * row.unwrap_or_default() as f64
    }

    fn text(&mut self, x: f64, y: f64, text: &str) -> fmt::Result {
        let text = escape(text);
        writeln!(self.svg, r#"<text x="{x:.1}" y="{y}">{text}</text>"#)
    }

    fn path(&mut self, class: &str, data: &str) -> fmt::Result {
        writeln!(self.svg, r#"<path class="{class}" d="{data}"/>"#)
    }

    fn grid(&mut self) -> fmt::Result {
        let length = self.time.end - self.time.start;
        let power = 10_f64.powf((length / 10.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
        let step = steps.find(|step| length / step <= 10.0);
        let offsets = (0..).map(|n| f64::from(n) * step.unwrap_or(10.0 * power));
        for offset in offsets.take_while(|&offset| offset <= length) {
            let x = self.x(self.time.start + offset);
            self.path("grid", &format!("M{x:.1} 18V{}", height(&self.tracks)))?;
            self.text(x - 14.0, 13.0, &format!("{} ms", offset / 1000.0))?;
        }
        Ok(())
    }

    fn heading(&mut self, track: Track, name: &str) -> fmt::Result {
        if self.tracks.contains(&track) {
            self.text(8.0, self.y(track) + BASELINE, name)?;
        }
        Ok(())
    }

    fn bar(&mut self, slice: &Slice) -> fmt::Result {
        let (x, y) = (self.x(slice.start), self.y(slice.track));
        let width = (self.x(slice.end) - x).max(2.0);
        let place = format!(r#"x="{x:.1}" y="{y}" width="{width:.1}" height="{BAR}""#);
        let (class, title) = (&slice.category, escape(&slice.name));
        writeln!(
            self.svg,
            r#"<rect class="{class}" {place}><title>{title}</title></rect>"#
        )
    }

    /// Inside its bar if it fits. Otherwise a signal's goes above and a pass's below, given room.
    fn label(&mut self, slice: &Slice) -> fmt::Result {
        let (x, y) = (self.x(slice.start), self.y(slice.track));
        let needed = LETTER * slice.name.chars().count() as f64;
        if x + needed + 4.0 < self.x(slice.end) {
            return self.text(x + 5.0, y + BASELINE, &slice.name);
        }
        let y = match &*slice.category {
            "signal" => y - 5.0,
            "pass" => y + BAR + 12.0,
            _ => return Ok(()),
        };
        let x = (x + 3.0).min(WIDTH - needed);
        let key = (slice.track, slice.category.clone());
        let taken = self.labelled_to.entry(key).or_default();
        if x >= *taken {
            *taken = x + needed;
            self.text(x, y, &slice.name)?;
        }
        Ok(())
    }

    fn arrow(&mut self, source: (Track, f64), target: (Track, f64)) -> fmt::Result {
        let (from, to) = (self.x(source.1), self.x(target.1));
        let (above, below) = (self.y(source.0), self.y(target.0));
        let (start, tip, head) = if above < below {
            (above + BAR, below, -6.0)
        } else {
            (above, below + BAR, 6.0)
        };
        let (middle, end) = (start.midpoint(tip), tip + head);
        let curve = format!("M{from:.1} {start}C{from:.1} {middle} {to:.1} {middle} {to:.1} {end}");
        self.path("arrow", &curve)?;
        self.path("signal", &format!("M{to:.1} {tip}l-3.5 {head}h7z"))
    }
}

fn height(tracks: &[Track]) -> f64 {
    TOP + ROW * tracks.len() as f64 - BAR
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
            r#"class="pass" x="380.0" y="44" width="500.0""#,
        ] {
            assert!(svg.contains(part), "no {part} in {svg}");
        }
        assert!(Timeline::default().draw().is_err());
    }
}
