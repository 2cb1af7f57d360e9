//! The misbehaviours by name, as `--misbehave` takes them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use humantime::format_duration;

use crate::text::units;
use crate::types::check_name;

const FLOOD_PERIOD: Duration = Duration::from_millis(10);

/// How a replica departs from the protocol.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Misbehaviour {
    Silent,
    Equivocate,
    FalseVote,
    Withhold(String),
    Frame(String),
    OverQuota,
    Malformed,
    Slow { bits_per_second: u64 },
    LieStatus,
    ForgeRead,
    WithholdRelay,
    Arbitrary,
    Delay(Duration),
    LastMoment,
    MasterOnly,
    Bursts,
    ComeAndGo,
    Flood { victim: String, period: Duration },
    Untimed { bits_per_second: u64 },
}

/// How an auditor departs from the protocol.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AuditorMisbehaviour {
    Silent,
    Equivocate,
    Late,
    Accuse(String),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMisbehaviour {
    #[error(
        "a replica's misbehaviour is one of silent, equivocate, false-vote, withhold:NAME, \
         frame:NAME, over-quota, malformed, slow:RATE, lie-status, forge-read, withhold-relay, \
         arbitrary, delay:DURATION, last-moment, master-only, bursts, come-and-go, flood:NAME \
         and untimed:RATE"
    )]
    NotAReplicas,
    #[error("an auditor's misbehaviour is one of silent, equivocate, late and accuse:NAME")]
    NotAnAuditors,
    #[error("a player's name must follow the colon, as in {0}:p2")]
    NoName(&'static str),
    #[error("a rate from 1kbit to 10000gbit must follow the colon, as in slow:10mbit")]
    NoRate,
    #[error("a duration is wanted, as in delay:900ms or flood:p2@50ms")]
    NoDuration,
    #[error("the misbehaviour names {0}, which is not a player of this ledger")]
    NoSuchPlayer(String),
}

fn parse_name(kind: &'static str, name: Option<&str>) -> Result<String, BadMisbehaviour> {
    let name = name.filter(|name| check_name(name).is_ok());
    name.map(str::to_owned).ok_or(BadMisbehaviour::NoName(kind))
}

fn parse_rate(rate: Option<&str>) -> Result<u64, BadMisbehaviour> {
    rate.and_then(|it| units::rate(it).ok()).ok_or(BadMisbehaviour::NoRate)
}

fn parse_duration(text: Option<&str>) -> Result<Duration, BadMisbehaviour> {
    text.and_then(|it| units::positive_duration(it).ok()).ok_or(BadMisbehaviour::NoDuration)
}

fn write_rate(out: &mut fmt::Formatter<'_>, kind: &str, rate: u64) -> fmt::Result {
    let units = [("mbit", 1_000_000), ("kbit", 1_000)];
    let whole = units.into_iter().find(|(_, unit)| rate.is_multiple_of(*unit));
    let (suffix, unit) = whole.unwrap_or(("bit", 1));
    write!(out, "{kind}:{}{suffix}", rate / unit)
}

fn split_argument(text: &str) -> (&str, Option<&str>) {
    text.split_once(':').map_or((text, None), |(kind, argument)| (kind, Some(argument)))
}

impl FromStr for Misbehaviour {
    type Err = BadMisbehaviour;
    fn from_str(text: &str) -> Result<Misbehaviour, BadMisbehaviour> {
        Ok(match split_argument(text) {
            ("silent", None) => Misbehaviour::Silent,
            ("equivocate", None) => Misbehaviour::Equivocate,
            ("false-vote", None) => Misbehaviour::FalseVote,
            ("withhold", name) => Misbehaviour::Withhold(parse_name("withhold", name)?),
            ("frame", name) => Misbehaviour::Frame(parse_name("frame", name)?),
            ("over-quota", None) => Misbehaviour::OverQuota,
            ("malformed", None) => Misbehaviour::Malformed,
            ("slow", rate) => Misbehaviour::Slow { bits_per_second: parse_rate(rate)? },
            ("lie-status", None) => Misbehaviour::LieStatus,
            ("forge-read", None) => Misbehaviour::ForgeRead,
            ("withhold-relay", None) => Misbehaviour::WithholdRelay,
            ("arbitrary", None) => Misbehaviour::Arbitrary,
            ("delay", delay) => Misbehaviour::Delay(parse_duration(delay)?),
            ("last-moment", None) => Misbehaviour::LastMoment,
            ("master-only", None) => Misbehaviour::MasterOnly,
            ("bursts", None) => Misbehaviour::Bursts,
            ("come-and-go", None) => Misbehaviour::ComeAndGo,
            ("flood", argument) => {
                let paced = argument.and_then(|it| it.split_once('@'));
                Misbehaviour::Flood {
                    victim: parse_name("flood", paced.map(|(name, _)| name).or(argument))?,
                    period: paced
                        .map_or(Ok(FLOOD_PERIOD), |(_, period)| parse_duration(Some(period)))?,
                }
            }
            ("untimed", rate) => Misbehaviour::Untimed { bits_per_second: parse_rate(rate)? },
            _ => return Err(BadMisbehaviour::NotAReplicas),
        })
    }
}

impl fmt::Display for Misbehaviour {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Misbehaviour::Silent => out.write_str("silent"),
            Misbehaviour::Equivocate => out.write_str("equivocate"),
            Misbehaviour::FalseVote => out.write_str("false-vote"),
            Misbehaviour::Withhold(name) => write!(out, "withhold:{name}"),
            Misbehaviour::Frame(name) => write!(out, "frame:{name}"),
            Misbehaviour::OverQuota => out.write_str("over-quota"),
            Misbehaviour::Malformed => out.write_str("malformed"),
            Misbehaviour::Slow { bits_per_second } => write_rate(out, "slow", *bits_per_second),
            Misbehaviour::LieStatus => out.write_str("lie-status"),
            Misbehaviour::ForgeRead => out.write_str("forge-read"),
            Misbehaviour::WithholdRelay => out.write_str("withhold-relay"),
            Misbehaviour::Arbitrary => out.write_str("arbitrary"),
            Misbehaviour::Delay(delay) => {
                write!(out, "delay:{}", format_duration(*delay))
            }
            Misbehaviour::LastMoment => out.write_str("last-moment"),
            Misbehaviour::MasterOnly => out.write_str("master-only"),
            Misbehaviour::Bursts => out.write_str("bursts"),
            Misbehaviour::ComeAndGo => out.write_str("come-and-go"),
            Misbehaviour::Flood { victim, period: FLOOD_PERIOD } => write!(out, "flood:{victim}"),
            Misbehaviour::Flood { victim, period } => {
                write!(out, "flood:{victim}@{}", format_duration(*period))
            }
            Misbehaviour::Untimed { bits_per_second } => {
                write_rate(out, "untimed", *bits_per_second)
            }
        }
    }
}

impl FromStr for AuditorMisbehaviour {
    type Err = BadMisbehaviour;
    fn from_str(text: &str) -> Result<AuditorMisbehaviour, BadMisbehaviour> {
        Ok(match split_argument(text) {
            ("silent", None) => AuditorMisbehaviour::Silent,
            ("equivocate", None) => AuditorMisbehaviour::Equivocate,
            ("late", None) => AuditorMisbehaviour::Late,
            ("accuse", name) => AuditorMisbehaviour::Accuse(parse_name("accuse", name)?),
            _ => return Err(BadMisbehaviour::NotAnAuditors),
        })
    }
}

impl fmt::Display for AuditorMisbehaviour {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            AuditorMisbehaviour::Silent => out.write_str("silent"),
            AuditorMisbehaviour::Equivocate => out.write_str("equivocate"),
            AuditorMisbehaviour::Late => out.write_str("late"),
            AuditorMisbehaviour::Accuse(name) => write!(out, "accuse:{name}"),
        }
    }
}
