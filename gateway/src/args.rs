//! The command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use tracing::Level;

/// A mistake in the command line, or in a file that it names: exit status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mistake(pub String);

/// Serve a ledger over HTTP, as a client of one player. Whoever may write here spends that player's share
#[derive(clap::Parser)]
#[command(name = "fl-gateway", version, arg_required_else_help = true)]
#[command(after_help = "Example:\n  fl-gateway --config ledger/cluster.toml --player p0 &\n  \
    curl -H 'Idempotency-Key: invoice-17' -d 'alice pays bob 5' http://127.0.0.1:8100/v1/transactions")]
pub struct Args {
    /// The ledger's cluster.toml
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// The player or observer whose replica to use
    #[arg(long, value_name = "NAME")]
    pub player: String,
    /// The address to serve. One beyond loopback takes tokens and TLS
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8100")]
    pub listen: SocketAddr,
    /// The client's private key [default: the player's client key in keys/ beside the config]
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,
    /// Give up on a write after this long without progress
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    pub timeout: Duration,
    /// The file of idempotency keys [default: gateway/NAME.keys beside the config]
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Remember each idempotency key for at least this long
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = duration)]
    pub keep_keys: Duration,

    /// A file of the bearer tokens that may read, one a line
    #[arg(long, value_name = "FILE", requires = "write_tokens", help_heading = "Access")]
    pub read_tokens: Option<PathBuf>,
    /// A file of the bearer tokens that may write, one a line
    #[arg(long, value_name = "FILE", requires = "read_tokens", help_heading = "Access")]
    pub write_tokens: Option<PathBuf>,
    /// The certificate and its chain, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = "Access")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = "Access")]
    pub tls_key: Option<PathBuf>,
    /// A name by which clients reach the gateway, besides localhost and its own address; repeatable
    #[arg(long, value_name = "NAME", help_heading = "Access")]
    pub allow_host: Vec<String>,
    /// Serve an address beyond loopback without tokens
    #[arg(long, conflicts_with = "read_tokens", help_heading = "Access")]
    insecure_no_tokens: bool,
    /// Serve an address beyond loopback without TLS
    #[arg(long, conflicts_with = "tls_cert", help_heading = "Access")]
    insecure_no_tls: bool,

    /// The least severe events to log
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = level())]
    #[arg(help_heading = "Logging")]
    log_level: Level,
    /// Log as text, or as one JSON object a line
    #[arg(long, value_name = "FORMAT", default_value = "text", value_parser = ["text", "json"])]
    #[arg(help_heading = "Logging")]
    log_format: String,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    let ten_years = Duration::from_secs(3653 * 24 * 3600);
    let is_usable = !duration.is_zero() && duration <= ten_years;
    is_usable.then_some(duration).ok_or("it must be above zero, and at most 10 years".to_owned())
}

fn level() -> impl TypedValueParser<Value = Level> {
    PossibleValuesParser::new(["error", "warn", "info", "debug", "trace"])
        .try_map(|name| name.parse::<Level>())
}

impl Args {
    pub fn state(&self) -> PathBuf {
        let beside = || self.config.with_file_name("gateway").join(format!("{}.keys", self.player));
        self.state.clone().unwrap_or_else(beside)
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls_cert.is_some() { "https" } else { "http" }
    }

    pub fn check_exposure(&self) -> Result<(), Mistake> {
        let lacks_tokens = self.read_tokens.is_none() && !self.insecure_no_tokens;
        let lacks_tls = self.tls_cert.is_none() && !self.insecure_no_tls;
        let needs = [
            lacks_tokens.then_some("--read-tokens and --write-tokens (or --insecure-no-tokens)"),
            lacks_tls.then_some("--tls-cert and --tls-key (or --insecure-no-tls)"),
        ];
        let needs: Vec<_> = needs.into_iter().flatten().collect();
        if needs.is_empty() || self.listen.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(Mistake(format!(
            "{} is not a loopback address, and whoever reaches the gateway spends as {}. It takes {}",
            self.listen,
            self.player,
            needs.join(", and ")
        )))
    }

    pub fn start_logging(&self) {
        let logger = tracing_subscriber::fmt()
            .with_writer(std::io::stderr)
            .with_ansi(false)
            .with_target(false)
            .log_internal_errors(false)
            .with_max_level(self.log_level);
        match self.log_format.as_str() {
            "json" => logger.json().flatten_event(true).init(),
            _ => logger.init(),
        }
    }
}
