//! What every binary shares: common flags, completions, output and the exit status.

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Arg, Args, Command, FromArgMatches, value_parser};
use clap_complete::Shell;

use super::logging::{LogFormat, Logging};
use crate::config;
use crate::text::safe_lines;

/// A mistake in the command line: exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

/// An error that exits with status 2, as a mistake in the configuration does. Others exit with 1.
pub fn usage(message: impl Display) -> anyhow::Error {
    Usage(format!("{message:#}")).into()
}

/// Writes a line of results. Unlike `println!` it returns a closed pipe, which ends the run quietly.
pub fn print(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}

/// Writes a remark for the person at the terminal, apart from the results.
pub fn note(line: impl Display) {
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{}", safe_lines(&line.to_string()));
}

/// The whole `main` of the binary called `name`.
pub fn main<A: Args>(name: &'static str, run: fn(A) -> anyhow::Result<()>) -> ExitCode {
    let mut command = command::<A>(name);
    if let Some(shell) = wanted_completions(name) {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, name, &mut script);
        return finish(name, LogFormat::Text, io::stdout().write_all(&script).map_err(Into::into));
    }
    let matches = command.get_matches();
    let logging = Logging::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let args = A::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    logging.start();
    finish(name, logging.log_format, run(args))
}

pub(super) fn command<A: Args>(name: &'static str) -> Command {
    let common = Logging::augment_args(Command::new(name)).next_help_heading(None);
    (A::augment_args(common).arg(completions_flag()))
        .version(env!("CARGO_PKG_VERSION"))
        .propagate_version(true)
        .arg_required_else_help(true)
}

fn completions_flag() -> Arg {
    (Arg::new("completions").long("completions").value_name("SHELL"))
        .value_parser(value_parser!(Shell))
        .exclusive(true)
        .help("Print the completion script for a shell")
}

/// Parsed apart, since it stands in for a subcommand and for every required flag.
fn wanted_completions(name: &'static str) -> Option<Shell> {
    let first: OsString = std::env::args_os().nth(1)?;
    let parse = || Command::new(name).arg(completions_flag()).get_matches();
    first.to_str()?.starts_with("--completions").then(parse)?.remove_one("completions")
}

fn finish(name: &str, format: LogFormat, outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.chain().any(is_closed_pipe) {
        return ExitCode::SUCCESS;
    }
    match format {
        LogFormat::Text => note(format_args!("{name}: {error:#}")),
        LogFormat::Json => tracing::error!("{error:#}"),
    }
    ExitCode::from(if error.chain().any(is_misuse) { 2 } else { 1 })
}

fn is_misuse(cause: &(dyn std::error::Error + 'static)) -> bool {
    cause.is::<Usage>() || matches!(cause.downcast_ref(), Some(config::Error::Mistake(_)))
}

fn is_closed_pipe(cause: &(dyn std::error::Error + 'static)) -> bool {
    let from_json = || cause.downcast_ref::<serde_json::Error>()?.io_error_kind();
    let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind).or_else(from_json);
    kind == Some(io::ErrorKind::BrokenPipe)
}
