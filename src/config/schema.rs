//! The tables and keys of `cluster.toml`, `local.toml` and entries, and how their values are spelt.

use std::collections::BTreeMap;
use std::time::Duration;

use hex::FromHex;
use serde::de::{Error as _, IgnoredAny};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

use super::address::Address;
use super::source::{Schema, VERSION_WITH_LEVEL};
use crate::protocol::da2a::Pattern;
use crate::service::Tuning;
use crate::text::units;
use crate::transport::{Emulation, Settings};
use crate::types::{
    CommitRule, Incarnation, LaterLevel, LedgerId, Level, PublicKey, Signature, check_name,
};

/// Declares a wrapper for a value that the file holds as a string, with the function that parses it.
macro_rules! string_value {
    ($name:ident($inner:ty), $parse:expr) => {
        #[derive(Clone, Debug)]
        pub struct $name(pub $inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<$name, D::Error> {
                // A bare number goes to the parser too, whose message names the missing unit.
                let text = match toml::Value::deserialize(deserializer)? {
                    toml::Value::String(text) => text,
                    other => other.to_string(),
                };
                $parse(text.as_str()).map($name).map_err(D::Error::custom)
            }
        }
    };
}

string_value!(Name(String), |text: &str| check_name(text).map(|()| text.to_owned()));
string_value!(Key(PublicKey), public_key);
string_value!(AddressText(Address), str::parse::<Address>);
string_value!(LedgerIdText(LedgerId), |text| digits(text).map(LedgerId));
string_value!(IncarnationText(Incarnation), |text| digits(text)
    .map(|it| Incarnation(u64::from_be_bytes(it))));
string_value!(SignatureText(Signature), |text| digits(text).map(Signature));
string_value!(RuleText(CommitRule), commit_rule);
string_value!(LevelText(Level), level);
string_value!(PatienceText(Option<Duration>), patience);
string_value!(PatternText(Pattern), pattern);
string_value!(DurationText(Duration), units::duration);
string_value!(Fraction(f64), units::percentage);
string_value!(Rate(u64), units::rate);
string_value!(Size(u32), units::size);

pub fn digits<const N: usize>(text: &str) -> Result<[u8; N], String> {
    let bytes = Vec::from_hex(text.trim()).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| format!("it must be {} hexadecimal digits", 2 * N))
}

/// Reads a public key, and refuses one that anybody could use.
pub fn public_key(text: &str) -> Result<PublicKey, String> {
    let key = text.trim().parse::<PublicKey>().map_err(|error| error.to_string())?;
    let cure = "check that it was copied whole, or have its holder make another with `fl keygen`";
    key.check().map(|()| key).map_err(|flaw| format!("the key is refused, as {flaw}: {cure}"))
}

/// Reads `two-round` or `three-round`.
pub fn commit_rule(text: &str) -> Result<CommitRule, String> {
    let mut rules = [CommitRule::TwoRound, CommitRule::ThreeRound].into_iter();
    (rules.find(|rule| rule.name() == text))
        .ok_or_else(|| format!("`{text}` is not a commit rule: use two-round or three-round"))
}

/// Reads a format level that this release knows.
pub fn level(text: &str) -> Result<Level, String> {
    match text.trim().parse().map(Level) {
        Ok(level) if level.is_known() => Ok(level),
        Ok(level) if level > Level::LATEST => Err(LaterLevel(level).to_string()),
        _ => Err(format!("`{text}` is not a format level: use 1 to {}", Level::LATEST)),
    }
}

/// Reads a duration, or `off`.
pub fn patience(text: &str) -> Result<Option<Duration>, String> {
    if text.trim().eq_ignore_ascii_case("off") {
        return Ok(None);
    }
    units::duration(text).map(Some).map_err(|fault| format!("{fault}, or write \"off\""))
}

/// Reads `direct`, `alert`, `relay` (one relay) or `relay:N`.
pub fn pattern(text: &str) -> Result<Pattern, String> {
    let relays = text.strip_prefix("relay:").and_then(|count| count.parse().ok());
    match (text, relays) {
        ("direct", _) => Ok(Pattern::Direct),
        ("alert", _) => Ok(Pattern::Alert),
        ("relay", _) => Ok(Pattern::Relays(1)),
        (_, Some(count @ 1..=64)) => Ok(Pattern::Relays(count)),
        _ => Err(format!("`{text}` is not a pattern: use direct, alert, or relay:1 to relay:64")),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterFile {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    pub ledger: Spanned<LedgerTable>,
    pub tuning: Option<Spanned<TuningTable>>,
    pub emulator: Option<EmulatorTable>,
    #[serde(default)]
    pub player: Vec<Spanned<HostTable>>,
    #[serde(default)]
    pub auditor: Vec<Spanned<HostTable>>,
    #[serde(default)]
    pub observer: Vec<Spanned<HostTable>>,
}

impl Schema for ClusterFile {
    const LATEST_VERSION: i64 = VERSION_WITH_LEVEL;
}

impl Schema for EntryFile {}
impl Schema for LocalFile {}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EntryFile {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    #[serde(default)]
    pub player: Vec<Spanned<HostTable>>,
    #[serde(default)]
    pub auditor: Vec<Spanned<HostTable>>,
    #[serde(default)]
    pub observer: Vec<Spanned<HostTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LocalFile {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    pub pin: Option<Spanned<String>>,
    #[serde(default)]
    pub revoked: Vec<Spanned<Key>>,
    pub tuning: Option<Spanned<TuningTable>>,
    pub emulator: Option<EmulatorTable>,
    #[serde(default)]
    pub host: BTreeMap<Spanned<String>, LocalHostTable>,
}

/// A `[host.NAME]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LocalHostTable {
    pub listen: Option<AddressText>,
    #[serde(default)]
    pub clients: Vec<Spanned<Key>>,
    #[serde(default)]
    pub revoked: Vec<Spanned<Key>>,
    pub emulator: Option<EmulatorTable>,
    pub retain: Option<Spanned<String>>,
    pub archive: Option<std::path::PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LedgerTable {
    pub id: LedgerIdText,
    pub founders: Vec<Name>,
    pub f: u16,
    pub window: u16,
    pub commit: RuleText,
    pub auditors: Vec<Name>,
    pub t: u16,
    pub trust_delta: bool,
    pub authority: Key,
    pub current_authority: Option<Key>,
    pub level: Option<LevelText>,
    pub signature: SignatureText,
    #[serde(default)]
    pub checksums: String,
}

/// A `[[player]]`, an `[[auditor]]` or an `[[observer]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HostTable {
    pub name: Name,
    pub key: Key,
    pub incarnation: Option<IncarnationText>,
    pub quota: Option<QuotaTable>,
    #[serde(default)]
    pub checksums: String,
    pub current_key: Option<Key>,
    pub address: AddressText,
    pub listen: Option<AddressText>,
    #[serde(default)]
    pub clients: Vec<Key>,
    pub emulator: Option<EmulatorTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct QuotaTable {
    pub transactions: u32,
    pub bytes: Size,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TuningTable {
    delta: Option<DurationText>,
    pattern: Option<PatternText>,
    mtu: Option<u16>,
    patience: Option<PatienceText>,
    max_round_trip: Option<DurationText>,
    least_rate: Option<Rate>,
    epoch_period: Option<DurationText>,
    repair_round_trips: Option<u32>,
    max_copies: Option<u8>,
    copy_spacing: Option<DurationText>,
    reorder_window: Option<DurationText>,
}

impl TuningTable {
    pub fn over(self, tuning: Tuning, link: Settings) -> (Tuning, Settings) {
        let tuning = Tuning {
            delta: self.delta.map_or(tuning.delta, |it| it.0),
            patience: self.patience.map_or(tuning.patience, |it| it.0),
            max_round_trip: self.max_round_trip.map_or(tuning.max_round_trip, |it| it.0),
            least_rate: self.least_rate.map_or(tuning.least_rate, |it| it.0),
            pattern: self.pattern.map_or(tuning.pattern, |it| it.0),
            epoch_period: self.epoch_period.map(|it| it.0).or(tuning.epoch_period),
            repair_round_trips: self.repair_round_trips.unwrap_or(tuning.repair_round_trips),
        };
        let link = Settings {
            mtu: self.mtu.unwrap_or(link.mtu),
            max_copies: self.max_copies.unwrap_or(link.max_copies),
            copy_spacing: self.copy_spacing.map_or(link.copy_spacing, |it| it.0),
            reorder_window: self.reorder_window.map_or(link.reorder_window, |it| it.0),
        };
        (tuning, link)
    }
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EmulatorTable {
    delay: Option<DurationText>,
    jitter: Option<DurationText>,
    loss: Option<Fraction>,
    burst: Option<Burst>,
    duplicate: Option<Fraction>,
    rate: Option<Rate>,
}

string_value!(Burst(f64), |text: &str| {
    let length = text.parse().ok().filter(|length| (0.0..=1000.0).contains(length));
    length.ok_or("a burst is a mean number of datagrams, up to 1000")
});

impl EmulatorTable {
    pub fn over(self, base: Emulation) -> Emulation {
        Emulation {
            delay: self.delay.map_or(base.delay, |it| it.0),
            jitter: self.jitter.map_or(base.jitter, |it| it.0),
            loss: self.loss.map_or(base.loss, |it| it.0),
            burst: self.burst.map_or(base.burst, |it| it.0),
            duplicate: self.duplicate.map_or(base.duplicate, |it| it.0),
            rate: self.rate.map(|it| it.0).or(base.rate),
        }
    }
}
