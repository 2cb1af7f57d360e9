//! `read`: verified transactions, one a line.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use libc::{SIGINT, SIGTERM};

use super::lines::{self, Format};
use crate::cli::note;
use crate::client::{Client, Entry, Reader, Selection};
use crate::runtime::SignalFlag;

const INTERRUPT_CHECK: Duration = Duration::from_millis(100);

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
    /// Save a proof, which `fl verify --proof` checks offline
    #[arg(long, value_name = "FILE")]
    proof: Option<PathBuf>,
    /// How to write transactions. `lines` escapes control characters
    #[arg(long, value_enum, default_value_t = Format::Lines, conflicts_with = "json")]
    format: Format,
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
    let mut reader = client.read(args.selection())?;
    if let Some(from) = args.from.filter(|from| *from > reader.ledger_length()) {
        let length = reader.ledger_length();
        note(format_args!("position {from} is past the end: the ledger has {length} transactions"));
    }
    // Only a proof needs an orderly end. Without one, a signal may end the process at once.
    let signals: &[_] = if args.proof.is_some() { &[SIGINT, SIGTERM] } else { &[] };
    let printed = print_all(&mut reader, &args, &SignalFlag::on(signals)?);
    reader.finish()?;
    printed
}

fn print_all(reader: &mut Reader, args: &Args, interrupt: &SignalFlag) -> Result<()> {
    let terminal = io::stdout().is_terminal();
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    while !interrupt.is_raised() {
        if !reader.wait_for(Duration::ZERO) {
            out.flush()?;
            if !reader.wait_for(INTERRUPT_CHECK) {
                continue;
            }
        }
        match reader.next().transpose()? {
            Some(entry) if args.json => write_json(&mut out, &entry)?,
            Some(entry) => lines::write(&mut out, entry.data(), args.format, terminal)?,
            None => return Ok(out.flush()?),
        }
    }
    ensure!(args.follow, "interrupted before position {}", reader.next_position());
    Ok(out.flush()?)
}

/// Names and base64 hold nothing that JSON would have to escape.
fn write_json(out: &mut impl Write, entry: &Entry) -> io::Result<()> {
    let (position, epoch, player) = (entry.position(), entry.epoch(), entry.player());
    let data = BASE64_STANDARD.encode(entry.data());
    writeln!(
        out,
        r#"{{"position":{position},"epoch":{epoch},"player":"{player}","data_base64":"{data}"}}"#
    )
}
