//! Reads HdrHistogram's interval logs.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::read::ZlibDecoder;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::Deserializer;

use crate::text::read_file;

/// How every compressed histogram starts, in base64.
const MARK: &str = "HIST";
const COMPRESSED_COOKIE: [u8; 4] = [0x1c, 0x84, 0x93, 0x14];
const MAX_INFLATED_BYTES: u64 = 16 << 20;
/// Keeps every sum far from overflow.
const MAX_SAMPLES: u64 = 1 << 53;

pub fn is_log(text: &str) -> bool {
    text.lines().any(|line| line.rsplit(',').next().is_some_and(|last| last.starts_with(MARK)))
}

/// The sum of all the logs.
pub fn merge(paths: &[PathBuf]) -> anyhow::Result<Histogram<u64>> {
    let read = |path: &Path| {
        let text = read_file(path)?;
        ensure!(is_log(&text), "only .hlog files can be merged, and it is not one");
        sum(&text)
    };
    let mut total = None;
    for path in paths {
        (read(path).and_then(|histogram| add(&mut total, histogram)))
            .with_context(|| format!("cannot merge {}", path.display()))?;
    }
    total.context("there is nothing to merge")
}

/// The sum of a log's intervals. Tagged ones count only if they all measure the same thing.
pub fn sum(text: &str) -> anyhow::Result<Histogram<u64>> {
    let lines = text.lines().map(str::trim).zip(1..);
    let intervals = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with(['#', '"']));
    let tags: BTreeSet<_> = intervals.clone().map(|(line, _)| tag(line)).collect();
    if tags.len() > 1 && !tags.contains(&None) {
        bail!("it mixes {} tags: keep one, for example with grep", tags.len());
    }
    let mut total = None;
    for (line, number) in intervals.filter(|(line, _)| tags.first() == Some(&tag(line))) {
        let histogram = decode(line.rsplit(',').next().unwrap_or_default())
            .with_context(|| format!("line {number} is damaged, or no V2 compressed histogram"))?;
        add(&mut total, histogram)?;
    }
    total.filter(|total| !total.is_empty()).context("it holds no samples")
}

fn tag(line: &str) -> Option<&str> {
    line.strip_prefix("Tag=")?.split(',').next()
}

/// Inflates first, as the library would allocate whatever length the data claims.
fn decode(encoded: &str) -> Option<Histogram<u64>> {
    let bytes = BASE64_STANDARD.decode(encoded).ok()?;
    let deflated = bytes.strip_prefix(&COMPRESSED_COOKIE)?.get(4..)?;
    let mut plain = Vec::new();
    ZlibDecoder::new(deflated).take(MAX_INFLATED_BYTES).read_to_end(&mut plain).ok()?;
    let claimed = u32::from_be_bytes(*plain.get(4..)?.first_chunk()?);
    let honest = claimed as usize <= plain.len() && !plain.starts_with(&COMPRESSED_COOKIE);
    honest.then(|| Deserializer::new().deserialize(&mut &plain[..]).ok())?
}

fn add(total: &mut Option<Histogram<u64>>, mut histogram: Histogram<u64>) -> anyhow::Result<()> {
    let samples = total.as_ref().map_or(0, Histogram::len).saturating_add(histogram.len());
    ensure!(samples <= MAX_SAMPLES, "it claims more than 2^53 samples");
    match total {
        Some(total) => total.add(&histogram)?,
        None => {
            histogram.auto(true);
            *total = Some(histogram);
        }
    }
    Ok(())
}
