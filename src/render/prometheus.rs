//! Prometheus's text format.

use std::fmt::Write;

/// One line of a metric.
pub(crate) struct Line {
    /// What a histogram adds to the metric's name, such as `_bucket`.
    suffix: &'static str,
    labels: String,
    value: f64,
}

impl Line {
    pub(crate) fn new(labels: String, value: f64) -> Self {
        Self::with_suffix("", labels, value)
    }

    pub(crate) fn with_suffix(suffix: &'static str, labels: String, value: f64) -> Self {
        Self {
            suffix,
            labels,
            value,
        }
    }
}

/// Names and values as they stand between a line's braces. A value may be any text.
pub(crate) fn labels(pairs: &[(&str, &str)]) -> String {
    let pair = |(name, value): &(&str, &str)| {
        let escaped = value
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('\n', "\\n");
        format!("{name}=\"{escaped}\"")
    };
    Vec::from_iter(pairs.iter().map(pair)).join(",")
}

/// Appends a metric. Its name gets the prefix `anyscope_`.
pub(crate) fn write_metric(
    text: &mut String,
    name: &str,
    kind: &str,
    help: &str,
    lines: Vec<Line>,
) {
    writeln!(
        text,
        "# HELP anyscope_{name} {help}\n# TYPE anyscope_{name} {kind}"
    )
    .ok();
    for Line {
        suffix,
        labels,
        value,
    } in lines
    {
        writeln!(text, "anyscope_{name}{suffix}{{{labels}}} {value}").ok();
    }
}
