//! `read`: verified transactions, one a line.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::listing::{Listing, OutputFormat};
use crate::cli::frame::usage;
use crate::cli::output::note;
use crate::cli::recovery_report::RecoveryReport;
use crate::client::{Client, Reader, Selection};
use crate::proof::PROOF_FILE;
use crate::runtime::{SignalFlag, interrupt, wait_for_hang_up};

/// Print transactions, each checked against the committee's signatures
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("start").required(true))]
#[command(after_help = "Example:\n  \
    fl-client --config ledger/cluster.toml --player p0 read --last 10 --fresh --proof last.proof")]
pub struct Args {
    /// The last L transactions
    #[arg(long, value_name = "L", group = "start")]
    last: Option<u64>,
    /// All from this position on, counted from 0
    #[arg(long, value_name = "POSITION", group = "start")]
    from: Option<u64>,
    /// Stop after N transactions
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// At the end of the ledger, wait for more
    #[arg(long)]
    follow: bool,
    /// Make the replica prove that it leaves out nothing committed before now
    #[arg(long)]
    fresh: bool,
    /// Save a proof, which `fl verify --proof` checks offline. It replaces only an earlier proof
    #[arg(long, value_name = "FILE")]
    proof: Option<PathBuf>,
    /// How to write transactions
    #[arg(long, value_enum, default_value_t = OutputFormat::Lines, conflicts_with = "json")]
    format: OutputFormat,
    /// Print position, epoch, player and data_base64
    #[arg(long)]
    json: bool,
}

impl Args {
    fn selection(&self) -> Selection {
        let start =
            self.last.map_or(Selection::starting_at(self.from.unwrap_or(0)), Selection::last);
        let selection = start.limit(self.limit.unwrap_or(u64::MAX));
        let selection = if self.follow { selection.follow() } else { selection };
        let selection = if self.fresh { selection.fresh() } else { selection };
        self.proof.iter().fold(selection, Selection::save_proof)
    }
}

pub fn run(client: &Client, args: Args) -> Result<()> {
    args.proof.iter().try_for_each(|path| PROOF_FILE.check(path)).map_err(usage)?;
    let mut reader = client.read(args.selection())?;
    if let Some(from) = args.from.filter(|from| *from > reader.ledger_length()) {
        let length = reader.ledger_length();
        note(format_args!("position {from} is past the end: the ledger has {length} transactions"));
    }
    // Only a proof needs an orderly end. Without one, a signal may end the process at once.
    let interrupt = if args.proof.is_some() { interrupt::flag() } else { SignalFlag::on(&[]) }?;
    let out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let printed = print_all(&mut reader, &args, &interrupt, out);
    if args.follow {
        reader.finish()?;
    } else if args.proof.is_some() && printed.as_ref().is_err_and(is_closed_pipe) {
        // The proof is saved at the end of the range, and one of less would pass for the whole.
        while next_is_ready(&mut reader, &interrupt, || Ok(()))? {
            if reader.next().transpose()?.is_none() {
                return Ok(());
            }
        }
        return Err(interrupted(&reader));
    }
    printed
}

fn print_all(
    reader: &mut Reader,
    args: &Args,
    interrupt: &SignalFlag,
    mut out: impl Write,
) -> Result<()> {
    let listing = Listing::new(args.format, args.json);
    // On an idle ledger, no write would tell that the pipe has closed.
    let check_pipe = || wait_for_hang_up(&io::stdout(), Duration::ZERO);
    let mut noted = 0;
    while next_is_ready(reader, interrupt, || out.flush().and_then(|()| check_pipe()))? {
        note_recoveries(reader, &mut noted);
        let Some(entry) = reader.next().transpose()? else { return Ok(out.flush()?) };
        listing.write(&mut out, entry.position(), entry.epoch(), entry.player(), entry.data())?;
    }
    if args.follow { Ok(out.flush()?) } else { Err(interrupted(reader)) }
}

/// Tells of each recovery after the configuration numbered `noted`.
fn note_recoveries(reader: &Reader, noted: &mut u64) {
    let lineage = reader.lineage();
    let since = std::mem::replace(noted, lineage.latest().number);
    if since < *noted {
        for recovered in lineage.recoveries().filter(|it| it.number > since) {
            note(format_args!("note: {}", RecoveryReport::of(recovered)));
        }
    }
}

/// False once interrupted. It calls `idle` before every wait.
fn next_is_ready(
    reader: &mut Reader,
    interrupt: &SignalFlag,
    mut idle: impl FnMut() -> io::Result<()>,
) -> io::Result<bool> {
    while !interrupt.is_raised() {
        if reader.wait_for(Duration::ZERO)
            || idle().map(|()| reader.wait_for(interrupt::CHECK_PERIOD))?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn interrupted(reader: &Reader) -> anyhow::Error {
    anyhow!("interrupted before position {}", reader.next_position())
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::BrokenPipe)
}
