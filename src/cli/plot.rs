//! `fl plot`

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use serde_json::json;

use super::{print, usage};
use crate::load::{Latency, histogram};
use crate::plot::{self, Chart, Curve};
use crate::text::read_file;

/// Overlay HdrHistogram files (.hlog, .hgrm) as percentile curves, in SVG
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    fl plot ours.hlog --label FairLedger theirs.hgrm --label PBFT --output latency.svg")]
pub struct Args {
    /// Interval logs or percentile tables, from any program
    #[arg(value_name = "FILE", required_unless_present = "chart")]
    files: Vec<PathBuf>,
    /// Where to write the SVG [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The heading
    #[arg(long, default_value = "Latency by percentile")]
    title: String,
    /// A curve's name; give one for each file, in order [default: the file's path]
    #[arg(long)]
    label: Vec<String>,
    /// The unit of a file's values; give one for each file [default: ns in .hlog, ms in .hgrm]
    #[arg(long)]
    unit: Vec<Unit>,
    /// Make the latency axis logarithmic
    #[arg(long)]
    log: bool,
    /// Draw the lines or bars that a JSON file describes, as bench-scripts write them
    #[arg(long, value_name = "FILE", conflicts_with_all = ["files", "title", "label", "unit", "log"])]
    chart: Option<PathBuf>,
    /// Draw nothing: add up .hlog files into PREFIX.hlog and PREFIX.hgrm, and print their figures
    #[arg(long, value_name = "PREFIX")]
    #[arg(conflicts_with_all = ["chart", "output", "title", "label", "unit", "log"])]
    merge: Option<PathBuf>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Unit {
    Ns,
    Us,
    Ms,
    S,
}

impl Unit {
    fn span(self) -> Duration {
        match self {
            Unit::Ns => Duration::from_nanos(1),
            Unit::Us => Duration::from_micros(1),
            Unit::Ms => Duration::from_millis(1),
            Unit::S => Duration::from_secs(1),
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    if let Some(prefix) = &args.merge {
        return merge(prefix, &args.files);
    }
    let chart = match &args.chart {
        Some(path) => {
            read_chart(path).with_context(|| format!("cannot draw {}", path.display()))?
        }
        None => percentiles(&args)?,
    };
    let svg = plot::svg(&chart)?;
    let Some(output) = &args.output else { return Ok(print(svg.trim_end())?) };
    spare_inputs(output, args.files.iter().chain(&args.chart))?;
    // `--output *.hlog` would otherwise overwrite the first log.
    if output.extension().is_some_and(|it| it == "hlog" || it == "hgrm") {
        return Err(usage(format_args!("--output {} should be an .svg file", output.display())));
    }
    fs::write(output, svg).with_context(|| format!("cannot write {}", output.display()))
}

fn read_chart(path: &Path) -> Result<Chart> {
    let chart: Chart = serde_json::from_str(&read_file(path)?)?;
    chart.check().map(|()| chart)
}

fn percentiles(args: &Args) -> Result<Chart> {
    let files = args.files.len();
    for (flag, given) in [("--label", args.label.len()), ("--unit", args.unit.len())] {
        if given != 0 && given != files {
            return Err(usage(format_args!("give {flag} once for each of the {files} files")));
        }
    }
    let curve = |(index, path): (usize, &PathBuf)| {
        let label = args.label.get(index).cloned().unwrap_or_else(|| path.display().to_string());
        Ok((label, Curve::read(path, args.unit.get(index).map(|unit| unit.span()))?))
    };
    let curves = args.files.iter().enumerate().map(curve).collect::<Result<_>>()?;
    Ok(plot::overlay(args.title.clone(), curves, args.log))
}

fn merge(prefix: &Path, files: &[PathBuf]) -> Result<()> {
    spare_inputs(&histogram::path(prefix, "hlog"), files)?;
    let total = plot::merge(files)?;
    // The logs need not share a clock, so their sum is one interval of no particular time.
    let interval = histogram::interval_line(&total, Duration::ZERO, Duration::from_secs(1));
    histogram::save(prefix, &total, SystemTime::now(), &interval)?;
    Ok(print(json!({ "committed": total.len(), "latency_ms": Latency::of(&total) }))?)
}

fn spare_inputs<'a>(output: &Path, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<()> {
    let Ok(existing) = output.canonicalize() else { return Ok(()) };
    if inputs.into_iter().any(|input| input.canonicalize().is_ok_and(|it| it == existing)) {
        return Err(usage(format_args!("{} is an input: write elsewhere", output.display())));
    }
    Ok(())
}
