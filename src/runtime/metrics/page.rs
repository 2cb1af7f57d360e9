//! Prometheus's text format.

use std::fmt::Display;
use std::time::Duration;

const PREFIX: &str = "fairledger_";

#[derive(Default)]
pub struct Page(pub String);

impl Page {
    /// A counter if the name ends in `_total`, and otherwise a gauge.
    pub fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.head(name, help, kind(name));
        self.sample(name, value);
    }

    /// Like `one`, for each value of a label. The values are names, which need no escaping.
    pub fn each<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl Iterator<Item = (&'a str, impl Display)>,
    ) {
        self.head(name, help, kind(name));
        for (who, value) in values {
            self.sample(format_args!("{name}{{{label}=\"{who}\"}}"), value);
        }
    }

    pub fn summary(&mut self, name: &str, help: &str, sum: Duration, count: u64) {
        self.head(name, help, "summary");
        self.totals(name, sum, count);
    }

    /// Each bucket counts all that took at most its bound.
    pub fn histogram(
        &mut self,
        name: &str,
        help: &str,
        buckets: impl Iterator<Item = (Duration, u64)>,
        sum: Duration,
        count: u64,
    ) {
        self.head(name, help, "histogram");
        for (bound, within) in buckets {
            self.sample(format_args!("{name}_bucket{{le=\"{}\"}}", bound.as_secs_f64()), within);
        }
        self.sample(format_args!("{name}_bucket{{le=\"+Inf\"}}"), count);
        self.totals(name, sum, count);
    }

    fn totals(&mut self, name: &str, sum: Duration, count: u64) {
        self.sample(format_args!("{name}_sum"), sum.as_secs_f64());
        self.sample(format_args!("{name}_count"), count);
    }

    fn head(&mut self, name: &str, help: &str, kind: &str) {
        self.0 += &format!("# HELP {PREFIX}{name} {help}\n# TYPE {PREFIX}{name} {kind}\n");
    }

    fn sample(&mut self, series: impl Display, value: impl Display) {
        self.0 += &format!("{PREFIX}{series} {value}\n");
    }
}

fn kind(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}
