//! `append`: one thread reads and submits lines while this one waits for their receipts.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::mem::ManuallyDrop;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};

use super::input::{Input, InputFormat};
use super::resume::{Resumed, resume};
use crate::cli::frame::usage;
use crate::cli::output::{note, print};
use crate::client::{Client, Error, Pending, Receipt, Session};
use crate::runtime::{SignalFlag, interrupt};
use crate::text::safe;

const MAX_WAITING_LINES: usize = 1 << 16;
/// In place of the last line submitted: submit no more.
const STOP: u64 = u64::MAX;

/// Commit each line as a transaction, once and in order
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    echo 'alice pays bob 5' | fl-client --config ledger/cluster.toml --player p0 append --json\n  \
    fl-client --config ledger/cluster.toml --player p0 append --format raw contract.pdf\n  \
    fl-client --config ledger/cluster.toml --player p0 append --session march --create march.txt")]
pub struct Args {
    /// The input [default: standard input]
    file: Option<PathBuf>,
    /// How transactions are written
    #[arg(long, value_enum, default_value_t = InputFormat::Lines)]
    format: InputFormat,
    /// Print each line's number, position and epoch once it is committed
    #[arg(long)]
    json: bool,
    /// Go on from what earlier runs under this name have committed, so that it is safe to run again
    #[arg(long, value_name = "NAME")]
    session: Option<String>,
    /// Make the session's name if it is unknown
    #[arg(long, requires = "session")]
    create: bool,
}

/// A line on its way, or why there are no more.
type Item = Result<(u64, Pending)>;

/// Where the lines go.
enum Sink {
    Client(Box<Client>),
    Session(Session),
}

impl Sink {
    fn submit(&self, transaction: &[u8]) -> Result<Pending, Error> {
        match self {
            Sink::Client(client) => client.submit(transaction),
            Sink::Session(session) => session.submit(transaction),
        }
    }
}

pub fn run(client: Client, args: Args) -> Result<()> {
    let file = args.file.filter(|path| path.as_os_str() != "-");
    let source = file.as_ref().map_or("the input".into(), |it| it.display().to_string());
    let mut input = Input::new(open(file)?, args.format);
    let (sink, resumed_line, missed) = match &args.session {
        Some(name) => {
            let Resumed { session, line, missed } =
                resume(&client, name, args.create, &mut input, &safe(&source))?;
            (Sink::Session(session), line, missed)
        }
        None => (Sink::Client(Box::new(client)), 0, Vec::new()),
    };
    // Dropping it waits for what has been submitted, which a run that has failed must not.
    let sink = ManuallyDrop::new(Arc::new(sink));
    let (sender, lines) = bounded(MAX_WAITING_LINES);
    let mut collector = Collector {
        sink: Arc::clone(&sink),
        lines,
        last_submitted: Arc::default(),
        interrupt: interrupt::flag()?,
        format: args.format,
        out: args.json.then(|| BufWriter::new(io::stdout())),
        has_lost_output: false,
        committed: 0,
        committed_line: resumed_line,
        last_receipt: None,
        last_unknown: None,
    };
    let printed = missed.into_iter().try_for_each(|(line, it)| collector.print(line, it));
    printed.and_then(|()| collector.flush())?;
    let (last_submitted, fed) = (Arc::clone(&collector.last_submitted), Arc::clone(&sink));
    let feeder = std::thread::spawn(move || {
        if let Err(error) = feed(&fed, input, &sender, &last_submitted) {
            // The collector may have failed first.
            let _ = sender.send(Err(error));
        }
    });
    let collected = collector.collect();
    let flushed = collector.flush();
    // After a failure the feeder may be blocked on its input, so it is left behind.
    collected.and(flushed).map_err(|error| anyhow!("{error:#}\n{}", collector.account()))?;
    feeder.join().map_err(|_| anyhow!("reading the input failed\n{}", collector.account()))?;
    drop(ManuallyDrop::into_inner(sink));
    collector.summarise(resumed_line, args.json)
}

fn open(file: Option<PathBuf>) -> Result<Box<dyn Read + Send>> {
    let Some(path) = file else { return Ok(Box::new(io::stdin())) };
    let file = if path.is_dir() { Err(ErrorKind::IsADirectory.into()) } else { File::open(&path) };
    Ok(Box::new(file.with_context(|| format!("cannot read {}", path.display())).map_err(usage)?))
}

fn feed(
    sink: &Sink,
    mut input: Input<impl Read>,
    lines: &Sender<Item>,
    last_submitted: &AtomicU64,
) -> Result<()> {
    while let Some((line, transaction)) = input.next()? {
        if last_submitted.fetch_max(line, Ordering::SeqCst) == STOP
            || lines.send(Ok((line, sink.submit(transaction)?))).is_err()
        {
            break;
        }
    }
    Ok(())
}

/// Waits for the receipts, in the order of the input. It always knows which lines are committed,
/// which may be, and which were never sent.
struct Collector {
    sink: Arc<Sink>,
    lines: Receiver<Item>,
    last_submitted: Arc<AtomicU64>,
    interrupt: SignalFlag,
    format: InputFormat,
    out: Option<BufWriter<io::Stdout>>,
    has_lost_output: bool,
    /// How many this run has committed.
    committed: u64,
    committed_line: u64,
    last_receipt: Option<Receipt>,
    last_unknown: Option<u64>,
}

impl Collector {
    fn collect(&mut self) -> Result<()> {
        while let Some((line, pending)) = self.next_line()? {
            let receipt = self.wait(|_, limit| pending.wait_for(limit))?;
            let receipt = receipt.map_err(|error| self.give_up(line, &error))?;
            (self.committed, self.committed_line) = (self.committed + 1, line);
            self.last_receipt = Some(receipt);
            self.print(line, receipt)?;
        }
        Ok(())
    }

    fn print(&mut self, line: u64, receipt: Receipt) -> Result<()> {
        let (position, epoch) = (receipt.position(), receipt.epoch());
        self.write(|out| {
            writeln!(out, r#"{{"line":{line},"position":{position},"epoch":{epoch}}}"#)
        })
    }

    /// A receipt that is not out yet stays with the replica, for the next run to print.
    fn flush(&mut self) -> Result<()> {
        self.write(Write::flush)?;
        if let Sink::Session(session) = &*self.sink
            && !self.has_lost_output
        {
            session.keep_receipts_from(session.count() + self.committed);
        }
        Ok(())
    }

    fn summarise(&self, resumed_line: u64, json: bool) -> Result<()> {
        if resumed_line > 0 {
            note(format_args!("earlier runs had committed the input up to line {resumed_line}"));
        }
        match self.last_receipt.map(|it| it.position()) {
            None if resumed_line == 0 => {
                note("the input has no transactions, so nothing was appended")
            }
            _ if json => {}
            None => print("committed 0")?,
            Some(position) => print(format_args!(
                "committed {}, the last at position {position}",
                self.committed
            ))?,
        }
        Ok(())
    }

    fn next_line(&mut self) -> Result<Option<(u64, Pending)>> {
        let item = self.wait(|lines, limit| match lines.recv_timeout(limit) {
            Err(RecvTimeoutError::Timeout) => None,
            item => Some(item.ok()),
        });
        item?.transpose()
    }

    /// Before it blocks, it shows what is committed so far.
    fn wait<T>(&mut self, attempt: impl Fn(&Receiver<Item>, Duration) -> Option<T>) -> Result<T> {
        let mut limit = Duration::ZERO;
        while !self.interrupt.is_raised() {
            if let Some(result) = attempt(&self.lines, limit) {
                return Ok(result);
            }
            self.flush()?;
            limit = interrupt::CHECK_PERIOD;
        }
        self.stop_feeder();
        Err(anyhow!("interrupted"))
    }

    fn write(&mut self, act: impl Fn(&mut BufWriter<io::Stdout>) -> io::Result<()>) -> Result<()> {
        let Some(Err(error)) = self.out.as_mut().map(act) else { return Ok(()) };
        self.out = None;
        // That nobody reads the receipts is no reason to leave half the input out of the ledger.
        if error.kind() == ErrorKind::BrokenPipe {
            return Ok(());
        }
        self.has_lost_output = true;
        self.stop_feeder();
        Err(error).context("cannot write the receipts")
    }

    fn stop_feeder(&mut self) {
        let last = self.last_submitted.swap(STOP, Ordering::SeqCst);
        self.last_unknown.get_or_insert(last);
    }

    /// Lines leave in order, so the first that was never sent ends those with an unknown outcome.
    fn give_up(&mut self, line: u64, error: &Error) -> anyhow::Error {
        self.stop_feeder();
        let was_sent = |pending: Pending| pending.wait().is_err_and(|it| it.is_outcome_unknown());
        let mut last_sent = line;
        if !error.is_outcome_unknown() {
            self.last_unknown = Some(0);
        } else {
            for item in self.lines.try_iter() {
                let Some(line) = item.ok().and_then(|(line, it)| was_sent(it).then_some(line))
                else {
                    self.last_unknown = Some(last_sent);
                    break;
                };
                last_sent = line;
            }
        }
        error.with_outcome_unknown(false).into()
    }

    /// What became of every line, for a run that failed.
    fn account(&self) -> String {
        let committed = self.committed_line;
        let unknown = self.last_unknown.unwrap_or(0).max(committed);
        let lines = |after: u64, last: u64| match last - after {
            0 => "none".to_owned(),
            1 => format!("line {last}"),
            _ => format!("lines {} to {last}", after + 1),
        };
        let account = match (self.format, committed, unknown) {
            (InputFormat::Raw, 0, 0) => "  not sent".to_owned(),
            (InputFormat::Raw, 0, _) => "  outcome unknown".to_owned(),
            (InputFormat::Raw, ..) => "  committed".to_owned(),
            _ => format!(
                "  committed: {}\n  outcome unknown: {}\n  not sent: line {} and later",
                lines(0, committed),
                lines(committed, unknown),
                unknown + 1
            ),
        };
        let advice = match *self.sink {
            Sink::Session(_) => {
                "\nIt is safe to run this again with the same --session: it goes on from what is \
                 committed."
            }
            Sink::Client(_) if unknown > committed => {
                "\nWhat has an unknown outcome can still be committed, even after a read has not \
                 found it, so sending it again may commit it twice. Only a run with --session can \
                 be repeated safely."
            }
            Sink::Client(_) => "",
        };
        account + advice
    }
}
