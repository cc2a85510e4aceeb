//! Draws the figures as text within 80 columns. Colour only adds emphasis.

use console::{Style, style};
use jiff::Timestamp;

use super::figures::{DemoFigures, Incident, QualityTotals};

/// The most columns that a chart may have.
pub(super) const COLUMNS: i64 = 60;

/// The width of the labels to the left of a chart.
const MARGIN: usize = 8;

const VIEWER_ROWS: usize = 6;

/// Cells filled by 0 to 8 eighths.
const BLOCKS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

pub(super) fn draw(figures: &DemoFigures) -> String {
    let sections = [
        viewers(figures),
        by_cdn(figures, "Rebuffering", "share of viewing time", "%", QualityTotals::rebuffering),
        by_cdn(figures, "Start-up time", "median", " s", |totals| totals.start_up(50)),
        table(figures),
        figures.worst_quarter_hour.as_ref().map(incident).unwrap_or_default(),
    ];
    let text = |lines: &Vec<String>| lines.iter().flat_map(|line| [line.trim_end(), "\n"]).collect::<String>();
    sections.iter().filter(|lines| !lines.is_empty()).map(text).collect::<Vec<_>>().join("\n")
}

fn viewers(figures: &DemoFigures) -> Vec<String> {
    let mean = |totals: &QualityTotals| totals.viewer_minutes as f64 / figures.minutes_per_column as f64;
    let viewers: Vec<f64> = figures.all.columns.iter().map(mean).collect();
    let peak = viewers.iter().copied().fold(0.0, f64::max);
    let mut lines = vec![heading("Viewers", &format!("{}, UTC", clock(figures.start, "%-d %B %Y")))];
    for row in (0..VIEWER_ROWS).rev() {
        let cell = |count: &f64| BLOCKS[eighths(count / peak, VIEWER_ROWS).saturating_sub(row * 8).min(8)];
        let bars = style(viewers.iter().map(cell).collect::<String>()).cyan();
        let top = peak * (row + 1) as f64 / VIEWER_ROWS as f64;
        lines.push(match row % 2 {
            1 => format!("{top:>MARGIN$.0} ┤{bars}"),
            _ => format!("{:MARGIN$} │{bars}", ""),
        });
    }
    lines.extend(time_axis(figures));
    lines
}

/// A rule with a tick at each full hour, and the hours below it.
fn time_axis(figures: &DemoFigures) -> [String; 2] {
    let mut rule = String::new();
    let mut hours = String::new();
    for column in 0..figures.all.columns.len() {
        let time = figures.time_of(column);
        let tick = time % 3_600_000 == 0 && (column == 0 || hours.len() < column);
        rule.push(if tick { '┬' } else { '─' });
        if tick {
            hours = format!("{hours:column$}{}", clock(time, "%H:%M"));
        }
    }
    [format!("{:MARGIN$} └{rule}", ""), format!("{:MARGIN$}{hours}", "")]
}

/// A line of bars for each CDN, all on one scale, and each line's highest value.
fn by_cdn(
    figures: &DemoFigures,
    title: &str,
    note: &str,
    unit: &str,
    value: fn(&QualityTotals) -> Option<f64>,
) -> Vec<String> {
    let highest = |columns: &[QualityTotals]| columns.iter().filter_map(value).reduce(f64::max);
    let scale = figures.cdns.values().filter_map(|series| highest(&series.columns)).fold(f64::MIN_POSITIVE, f64::max);
    let bar = |totals: &QualityTotals| match value(totals).map(|value| eighths(value / scale, 1).max(1)) {
        None => " ".to_owned(),
        Some(height @ ..4) => Style::new().green().apply_to(BLOCKS[height]).to_string(),
        Some(height) => Style::new().red().apply_to(BLOCKS[height]).to_string(),
    };
    let mut lines = vec![heading(title, &format!("{note}; the peak is on the right"))];
    for (cdn, series) in &figures.cdns {
        let bars: String = series.columns.iter().map(bar).collect();
        lines.push(format!("{cdn:>MARGIN$.MARGIN$} │{bars} {:>7}", amount(highest(&series.columns), unit)));
    }
    lines.extend(time_axis(figures));
    lines
}

fn table(figures: &DemoFigures) -> Vec<String> {
    let line = |[name, sessions, median, slow, rebuffering, bitrate, failed]: [&str; 7]| {
        format!("{name:>MARGIN$.MARGIN$}{sessions:>10}{median:>10}{slow:>12}{rebuffering:>14}{bitrate:>14}{failed:>10}")
    };
    let row = |name: &str, totals: &QualityTotals| {
        line([
            name,
            &totals.sessions.to_string(),
            &amount(totals.start_up(50), " s"),
            &amount(totals.start_up(95), " s"),
            &amount(totals.rebuffering(), "%"),
            &amount(totals.bitrate(), " Mbit/s"),
            &amount(totals.failed(), "%"),
        ])
    };
    let titles = line(["CDN", "Sessions", "Start-up", "95% within", "Rebuffering", "Bitrate", "Failed"]);
    let mut lines = vec![style(titles).bold().to_string()];
    lines.extend(figures.cdns.iter().map(|(cdn, series)| row(cdn, &series.total)));
    lines.push(row("All", &figures.all.total));
    lines
}

fn incident(Incident { cdn, time, during, otherwise }: &Incident) -> Vec<String> {
    let from = clock(time.start, "%H:%M");
    let to = clock(time.end, "%H:%M");
    let describe = |totals: &QualityTotals| {
        let rebuffering = amount(totals.rebuffering(), "%");
        let start_up = amount(totals.start_up(50), " s");
        format!("rebuffering {rebuffering:>5}, start-up {start_up:>6}, bitrate {}", amount(totals.bitrate(), " Mbit/s"))
    };
    vec![
        format!("{} {cdn}, {from} to {to}", style("Worst quarter of an hour:").bold()),
        format!("{:>MARGIN$}  {}", "then", style(describe(during)).red()),
        format!("{:>MARGIN$}  {}", "usually", describe(otherwise)),
    ]
}

fn heading(title: &str, note: &str) -> String {
    format!("{} {}", style(title).bold(), style(format!("({note})")).dim())
}

/// How many eighths of a cell a bar fills, if a `share` of 1 fills `rows` cells.
fn eighths(share: f64, rows: usize) -> usize {
    (share * (rows * 8) as f64).ceil() as usize
}

fn amount(value: Option<f64>, unit: &str) -> String {
    value.map_or_else(|| "-".to_owned(), |value| format!("{value:.1}{unit}"))
}

fn clock(time: i64, format: &str) -> String {
    Timestamp::from_millisecond(time).map_or_else(|_| "?".to_owned(), |time| time.strftime(format).to_string())
}
