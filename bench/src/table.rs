//! One line of the result for each target. The verdict is worked out from the figures beside it.

use std::fmt;

pub const HEADING: &str = "\
| Work | Ours | Against | Ratio | Target | |
|---|--:|---|--:|---|---|";

#[derive(Clone, Copy)]
pub enum Unit {
    Seconds,
    Mebibytes,
    Count,
}

impl Unit {
    fn show(self, value: f64) -> String {
        let (factor, name) = match self {
            Self::Count => return value.to_string(),
            Self::Mebibytes => (1.0, "MiB"),
            Self::Seconds => [(1.0, "s"), (1e3, "ms"), (1e6, "µs")]
                .into_iter()
                .find(|(factor, _)| value.abs() * factor >= 1.0)
                .unwrap_or((1e9, "ns")),
        };
        format!("{} {name}", three_digits(value * factor))
    }
}

fn three_digits(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 9.0) as usize;
    format!("{value:.decimals$}")
}

pub struct Row {
    work: String,
    ours: String,
    against: String,
    ratio: String,
    target: String,
    is_met: bool,
}

impl Row {
    /// Our time as a multiple of the fastest of `others`.
    pub fn relative(work: &str, ours: f64, others: &[(&str, f64)], at_most: f64) -> Self {
        let fastest = others
            .iter()
            .map(|(_, time)| *time)
            .fold(f64::INFINITY, f64::min);
        assert!(
            ours > 0.0 && fastest > 0.0,
            "{work}: lost in the noise: {ours}, {others:?}"
        );
        let show = |(name, time): &(&str, f64)| format!("{name} {}", Unit::Seconds.show(*time));
        Self {
            work: work.to_owned(),
            ours: Unit::Seconds.show(ours),
            against: Vec::from_iter(others.iter().map(show)).join(", "),
            ratio: three_digits(ours / fastest),
            target: format!("≤ {at_most}"),
            is_met: ours / fastest <= at_most,
        }
    }

    /// A figure that must stay under a fixed one.
    pub fn absolute(work: &str, ours: f64, under: f64, unit: Unit) -> Self {
        Self {
            work: work.to_owned(),
            ours: unit.show(ours),
            against: String::new(),
            ratio: String::new(),
            target: format!("< {}", unit.show(under)),
            is_met: ours < under,
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            work,
            ours,
            against,
            ratio,
            target,
            is_met,
        } = self;
        let verdict = if *is_met { "met" } else { "**missed**" };
        write!(
            f,
            "| {work} | {ours} | {against} | {ratio} | {target} | {verdict} |"
        )
    }
}
