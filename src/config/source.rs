//! A TOML file, and errors that point at its lines.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use toml_parser::lexer::TokenKind::{Dot, Equals, LeftCurlyBracket, LeftSquareBracket};

use super::error::{Error, mistake};
use crate::text::{read_file, safe};

/// The version of `local.toml`, of entries and of key files, and the first of `cluster.toml`.
pub const VERSION: i64 = 1;
/// That of a `cluster.toml` with a `level`. One without keeps the first, for the releases of level 1.
pub const VERSION_WITH_LEVEL: i64 = 2;

/// The tables and keys of one kind of file.
pub trait Schema: DeserializeOwned {
    const LATEST_VERSION: i64 = VERSION;
}

/// The parser spends up to a hundred bytes on a token and a thousand on a table, so the file's size
/// does not bound its memory. These do, and leave room for 16 MiB of client keys, one on each line.
const MAX_TOKENS: usize = 700_000;
const MAX_KEYS_AND_TABLES: usize = 50_000;
/// A message may quote a value of any length.
const MAX_MESSAGE_CHARACTERS: usize = 2000;

/// A file's text, kept so that an error can name its line.
pub struct Source {
    pub path: PathBuf,
    pub text: String,
}

#[derive(Deserialize)]
struct Versioned {
    version: Option<i64>,
}

impl Source {
    /// `cure` says what to do if there is no such file.
    pub fn read(path: &Path, cure: &str) -> Result<Source, Error> {
        match read_file(path) {
            Ok(text) => Ok(Source { path: path.to_owned(), text }),
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => {
                mistake(format_args!("{} does not exist: {cure}", path.display()))
            }
            Err(cause) => mistake(format_args!("cannot read {}: {cause}", path.display())),
        }
    }

    /// The version is read first, since a newer file's keys would only look misspelt.
    pub fn parse<T: Schema>(&self) -> Result<T, Error> {
        self.check_size()?;
        self.check_version(self.deserialize::<Versioned>()?.version, T::LATEST_VERSION)?;
        self.deserialize()
    }

    /// Takes no memory, so it comes before any parsing.
    pub fn check_size(&self) -> Result<(), Error> {
        let mut keys_and_tables = 0;
        for (tokens, token) in toml_parser::Source::new(&self.text).lex().enumerate() {
            let kind = token.kind();
            keys_and_tables +=
                usize::from(matches!(kind, Dot | Equals | LeftCurlyBracket | LeftSquareBracket));
            let (limit, what) = if tokens > MAX_TOKENS {
                (MAX_TOKENS, "values, separators and line ends")
            } else if keys_and_tables > MAX_KEYS_AND_TABLES {
                (MAX_KEYS_AND_TABLES, "keys, lists and tables")
            } else {
                continue;
            };
            let message =
                format!("the file has over {limit} {what}: check that it is the right one");
            return Err(self.error_at(&(token.span().start()..token.span().end()), message));
        }
        Ok(())
    }

    pub fn check_version(&self, version: Option<i64>, latest: i64) -> Result<(), Error> {
        match version {
            Some(version) if (VERSION..=latest).contains(&version) => Ok(()),
            Some(version) => Err(self.error(format_args!(
                "it has format version {version}, and this program reads up to version {latest}: \
                 use the release that wrote it, or a later one"
            ))),
            None => Err(self.error(format_args!(
                "it does not start with a line such as `version = {VERSION}`: check that it is the \
                 right file, and whole"
            ))),
        }
    }

    pub fn error(&self, message: impl Display) -> Error {
        let mut message = message.to_string();
        if let Some((end, _)) = message.char_indices().nth(MAX_MESSAGE_CHARACTERS) {
            message.replace_range(end.., "...");
        }
        Error::Mistake(format!("{}: {}", self.path.display(), safe(&message)))
    }

    pub fn error_at(&self, span: &Range<usize>, message: impl Display) -> Error {
        self.error(format_args!("line {}: {message}", self.line(span)))
    }

    pub fn error_at_key(&self, table: &Range<usize>, key: &str, message: impl Display) -> Error {
        self.error_at(&self.key_after(table, key), message)
    }

    fn line(&self, span: &Range<usize>) -> usize {
        1 + self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count()
    }

    /// Where `key` is set in the table whose header is at `table`, or else that header.
    pub fn key_after(&self, table: &Range<usize>, key: &str) -> Range<usize> {
        let mut start = table.start;
        let lines = self.text.get(start..).unwrap_or_default().split_inclusive('\n');
        for (index, line) in lines.enumerate() {
            if index > 0 && line.trim_start().starts_with('[') {
                break;
            }
            if line.split_once('=').is_some_and(|(name, _)| name.trim() == key) {
                return start..start + line.len();
            }
            start += line.len();
        }
        table.clone()
    }

    /// Never quotes a line, as the library's own messages do: the file may be a key.
    fn deserialize<T: DeserializeOwned>(&self) -> Result<T, Error> {
        toml::from_str(&self.text).map_err(|error| match error.span() {
            Some(span) => self.error_at(&span, self.reword(error.message(), &span)),
            None => self.error(error.message()),
        })
    }

    fn reword(&self, message: &str, span: &Range<usize>) -> String {
        let line = self.text.lines().nth(self.line(span) - 1).unwrap_or_default();
        if let Some(keys) = message.strip_prefix("unknown field ") {
            let mut keys = keys.split('`').skip(1).step_by(2);
            unknown_key(keys.next().unwrap_or_default(), &keys.collect::<Vec<_>>())
        } else if let Some(key) = message.strip_prefix("missing field ") {
            format!("{key} is missing from the table that starts here")
        } else if line.contains(['“', '”', '‘', '’', '\u{a0}']) {
            format!("{message}: retype the line with plain quotes (\") and spaces")
        } else if let Some((key, _)) = line.split_once('=') {
            format!("{}: {}", key.trim(), without_type_names(message))
        } else {
            message.to_owned()
        }
    }
}

fn without_type_names(message: &str) -> String {
    let Some((found, expected)) = message.rsplit_once(", expected ") else { return message.into() };
    let plain = match expected {
        "u8" => "a whole number up to 255, without quotes",
        "u16" => "a whole number up to 65535, without quotes",
        "u32" | "i64" => "a whole number, without quotes",
        "a boolean" => "true or false, without quotes",
        "a sequence" => "a list in [brackets], or a table in [[double brackets]]",
        "a map" => "a table for each name, such as [host.p0]",
        table if table.starts_with("struct ") => "a table",
        other => other,
    };
    format!("{found}, expected {plain}")
}

fn unknown_key(key: &str, known: &[&str]) -> String {
    match closest(key, known.iter().copied()) {
        Some(meant) => format!("unknown key `{key}`: did you mean `{meant}`?"),
        None => format!("unknown key `{key}`: the keys here are {}", known.join(", ")),
    }
}

/// What `word` is most likely a misspelling of.
fn closest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(64).collect();
    let distances = known.map(|known| (strsim::osa_distance(&word, known), known));
    let near = distances.filter(|(distance, known)| *distance <= known.len().div_ceil(4));
    near.min().map(|(_, known)| known)
}
