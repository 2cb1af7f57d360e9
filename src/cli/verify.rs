//! `fl verify`

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};

use super::client::listing::{Listing, OutputFormat};
use super::output::{note, print};
use super::recovery_report::RecoveryReport;
use crate::config::Cluster;
use crate::proof::{EvidenceFile, FileError, LedgerCheck, Lineage, Summary, VerifiedEpoch};
use crate::storage::scrub::Scrub;
use crate::storage::{Fault, RealDisk};
use crate::types::{Invalid, Position, require};

/// How often a file that a running replica overwrites is read before it counts as damaged.
const ATTEMPTS: usize = 5;
const PAUSE: Duration = Duration::from_millis(20);
/// What `--show` holds in memory. The rest waits in a temporary file.
const MAX_HELD_BYTES: usize = 16 << 20;

/// Check a ledger, a proof or evidence, offline
///
/// It trusts only the first configuration in cluster.toml, and any that local.toml pins. It checks
/// every signature and hash from there, and changes nothing. The exit status is 1 if anything is wrong.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fl verify --config ledger/cluster.toml --data ledger/data/p0\n  \
    fl verify --config ledger/cluster.toml --proof payment.proof --show"
)]
pub struct Args {
    /// The ledger's cluster.toml
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    subject: Subject,
    /// Print the proved transactions as `fl-client read` does, in place of the summary
    #[arg(long, conflicts_with = "evidence")]
    show: bool,
    /// How --show writes transactions
    #[arg(long, value_enum, default_value_t = OutputFormat::Lines, requires = "show")]
    #[arg(conflicts_with_all = ["json", "evidence"])]
    format: OutputFormat,
    /// Print one JSON object, or with --show one for each transaction
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Subject {
    /// A replica's data directory, which may be in use, or a backup or an archive
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// A proof from `fl-client read --proof`, or - for standard input
    #[arg(long, value_name = "FILE")]
    proof: Option<PathBuf>,
    /// The evidence for a reconfiguration, from `fl evidence`, or - for standard input
    #[arg(long, value_name = "FILE")]
    evidence: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let trusted = &Cluster::load(&args.config)?.trusted;
    let (text, json) = match &args.subject {
        Subject { data: Some(path), .. } if args.show => {
            return show_directory(path, trusted, Listing::new(args.format, args.json));
        }
        Subject { data: Some(path), .. } => report_directory(&check_live(path, trusted)?),
        Subject { proof: Some(path), .. } if args.show => {
            return show(path, trusted, Listing::new(args.format, args.json));
        }
        Subject { proof: Some(path), .. } => {
            let (text, json) =
                report(&check_file(path, |input| Summary::of_proof(input, trusted))?);
            (
                text + "\n\nThis does not say what the transactions are: add --show to see them.",
                json,
            )
        }
        Subject { evidence, .. } => {
            let path = evidence.as_ref().context("there is nothing to verify")?;
            report_evidence(&check_file(path, |input| EvidenceFile::read(input, trusted))?)
        }
    };
    Ok(if args.json { print(json) } else { print(text) }?)
}

/// Prints nothing until the whole file has proved valid, as a pipeline may not see the exit status.
fn show(path: &Path, trusted: &Lineage, listing: Listing) -> anyhow::Result<()> {
    let mut held = BufWriter::new(tempfile::spooled_tempfile(MAX_HELD_BYTES));
    let cannot_hold = |cause| io::Error::other(format!("cannot write a temporary file: {cause}"));
    let hold = |epoch: &VerifiedEpoch| list(epoch, &listing, &mut held).map_err(cannot_hold);
    let summary = check_file(path, |input| Summary::of_proof_with(input, trusted, hold))?;
    held.rewind().map_err(cannot_hold)?;
    note_verdict(&summary);
    let mut out = io::stdout().lock();
    io::copy(held.get_mut(), &mut out)?;
    Ok(out.flush()?)
}

/// Shows on a terminal only, and vanishes when dropped.
pub(super) fn progress_bar(bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("verifying {wide_bar} {bytes}/{total_bytes} {eta}");
    ProgressBar::new(bytes)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_finish(ProgressFinish::AndClear)
}

/// Begins again if the replica prunes a file before it has been read.
fn check_live(path: &Path, trusted: &Lineage) -> anyhow::Result<Summary> {
    let mut attempts = 1..ATTEMPTS;
    loop {
        let mut scrub = Scrub::open(RealDisk::read_only(path)).map_err(|it| it.within(path))?;
        match check_directory(&mut scrub, trusted, |_| Ok(())) {
            Err(fault) if scrub.was_overtaken(&fault) => ensure!(
                attempts.next().is_some(),
                "{} is pruned faster than it can be checked: check a copy from `fl backup`",
                path.display()
            ),
            checked => return Ok(checked.map_err(|fault| fault.within(path))?),
        }
    }
}

/// A ledger is too large to hold back, so each epoch is printed once it is proved.
fn show_directory(path: &Path, trusted: &Lineage, listing: Listing) -> anyhow::Result<()> {
    let mut scrub = Scrub::open(RealDisk::read_only(path)).map_err(|it| it.within(path))?;
    let (mut out, mut written, mut next) =
        (BufWriter::new(io::stdout().lock()), Ok(()), Position(0));
    let checked = check_directory(&mut scrub, trusted, |epoch| {
        if std::mem::replace(&mut next, epoch.positions.end) != epoch.positions.start {
            note(format_args!(
                "note: what comes just before position {} is not here",
                epoch.positions.start
            ));
        }
        written = list(epoch, &listing, &mut out);
        require(written.is_ok(), "it cannot be printed")
    });
    written.and(out.flush())?;
    note_verdict(&checked.map_err(|fault| fault.within(path))?);
    Ok(())
}

fn list(epoch: &VerifiedEpoch, listing: &Listing, out: &mut impl Write) -> io::Result<()> {
    epoch.entries().try_for_each(|entry| {
        let player = epoch.committee.name(entry.player);
        listing.write(out, entry.position.0, entry.epoch.0, player, &entry.data)
    })
}

fn check_directory(
    scrub: &mut Scrub<RealDisk>,
    trusted: &Lineage,
    mut visit: impl FnMut(&VerifiedEpoch) -> Result<(), Invalid>,
) -> Result<Summary, Fault> {
    scrub.identity.check_ledger(trusted.latest().ledger)?;
    let mut attempts = 1..ATTEMPTS;
    while let Err(fault) = scrub.check_hard_state() {
        attempts.next().ok_or(fault)?;
        std::thread::sleep(PAUSE);
    }
    let (bar, mut check) = (progress_bar(scrub.bytes()?), LedgerCheck::new(trusted));
    let unfinished = scrub.check_segments(&mut |item, bytes| {
        bar.set_position(bytes);
        check.prove(item)?.iter().try_for_each(&mut visit)
    })?;
    drop(bar);
    if unfinished > 0 {
        note(format_args!("note: left out an unfinished last write of {unfinished} bytes"));
    }
    Ok(check.finish())
}

fn check_file<T>(
    path: &Path,
    check: impl FnOnce(&mut dyn Read) -> Result<T, FileError>,
) -> anyhow::Result<T> {
    if path == Path::new("-") {
        return check(&mut io::stdin().lock()).context("standard input");
    }
    ensure!(!path.is_dir(), "{} is a directory: check a ledger with --data", path.display());
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let bar = progress_bar(file.metadata()?.len());
    check(&mut BufReader::new(bar.wrap_read(file))).with_context(|| path.display().to_string())
}

fn verdict(summary: &Summary) -> String {
    let (first, end) = (summary.positions.start.0, summary.positions.end.0);
    match end - first {
        0 => "valid: no transactions".to_owned(),
        1 => format!("valid: 1 transaction, at position {first}"),
        count => format!("valid: {count} transactions, at positions {first} to {}", end - 1),
    }
}

fn note_verdict(summary: &Summary) {
    note(verdict(summary));
    summary.recoveries.iter().for_each(|it| note(RecoveryReport::of(it)));
}

fn report_directory(summary: &Summary) -> (String, Value) {
    let ((mut text, mut json), horizon) = (report(summary), summary.positions.start.0);
    if horizon == 0 {
        return (text, json);
    }
    text += &format!(
        "\n\nThe horizon is position {horizon}: the ledger is unbroken only from there on."
    );
    for held in &summary.earlier {
        text +=
            &format!("\nPositions {} to {} are also here, and valid.", held.start, held.end.0 - 1);
    }
    let earlier = summary.earlier.iter();
    let earlier =
        earlier.map(|it| json!({ "first": it.start.0, "transactions": it.end.0 - it.start.0 }));
    (json["horizon"], json["earlier"]) = (horizon.into(), earlier.collect());
    (text, json)
}

fn report(summary: &Summary) -> (String, Value) {
    let Summary { positions, tip, committee, shares, recoveries, .. } = summary;
    let (first, count) = (positions.start.0, positions.end.0 - positions.start.0);
    let (ledger, configuration) = (committee.ledger.to_string(), committee.number);
    let mut lines =
        vec![verdict(summary), format!("ledger {ledger}, up to configuration {configuration}")];
    let tip = tip.map(|tip| {
        let (epoch, length, hash) = (tip.next.0 - 1, tip.length.0, hex::encode(tip.hash.0));
        lines.push(format!("tip {hash}, at epoch {epoch} and length {length}"));
        json!({ "epoch": epoch, "length": length, "hash": hash })
    });
    let recoveries: Vec<_> = recoveries.iter().map(|it| RecoveryReport::of(it)).collect();
    lines.extend(recoveries.iter().map(RecoveryReport::to_string));

    let width = committee.players.iter().map(|player| player.name.len()).fold(6, usize::max);
    lines.push(format!(
        "\n{:width$}  {:>12}  {:>14}  {:>6}",
        "player", "transactions", "bytes", "share"
    ));
    let total: u64 = shares.values().map(|share| share.transactions).sum();
    let mut players = Vec::new();
    for (id, player) in committee.roster() {
        let (name, own) = (&player.name, shares.get(&id).copied().unwrap_or_default());
        let (transactions, bytes) = (own.transactions, own.bytes);
        let share = transactions as f64 / total.max(1) as f64;
        lines.push(format!(
            "{name:width$}  {transactions:>12}  {bytes:>14}  {:>5.1}%",
            100.0 * share
        ));
        players.push(
            json!({ "name": name, "transactions": transactions, "bytes": bytes, "share": share }),
        );
    }
    let json = json!({
        "ledger": ledger,
        "configuration": configuration,
        "first": first,
        "transactions": count,
        "tip": tip,
        "players": players,
        "recoveries": recoveries,
    });
    (lines.join("\n"), json)
}

fn report_evidence(evidence: &EvidenceFile) -> (String, Value) {
    let json = json!({
        "ledger": evidence.next.ledger.to_string(),
        "configuration": evidence.next.number,
        "hash": hex::encode(evidence.next.hash().0),
        "epoch": evidence.next.base.next.0,
        "changes": evidence.changes(),
        "explanation": evidence.explain(),
    });
    (format!("valid: {}", evidence.explain()), json)
}
