//! Where a process is reached: an IP address or a host name, and a port.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use super::Error;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Address {
    Ip(SocketAddr),
    Name(String, u16),
}

impl Address {
    /// `host` is a name or an IP address. `port` applies unless it comes with its own.
    pub fn on(host: &str, port: u16) -> Result<Address, String> {
        let host = host.trim();
        match host.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
            Ok(ip) => SocketAddr::new(ip, port).to_string().parse(),
            Err(_) if host.contains(':') => host.parse(),
            Err(_) => format!("{host}:{port}").parse(),
        }
    }

    pub fn port(&self) -> u16 {
        match self {
            Address::Ip(address) => address.port(),
            Address::Name(_, port) => *port,
        }
    }

    /// Blocks while a name is looked up. IPv4 comes first, so that all peers pick alike.
    pub fn resolve(&self) -> Result<SocketAddr, Error> {
        let (name, port) = match self {
            Address::Ip(address) => return Ok(*address),
            Address::Name(name, port) => (name.as_str(), *port),
        };
        let found = (name, port).to_socket_addrs().map_err(|cause| cause.to_string());
        (found.and_then(|all| all.min().ok_or_else(|| "it has no address".to_owned()))).map_err(
            |cause| {
                Error::Mistake(format!(
                    "the host `{name}` does not resolve ({cause}): correct its address in \
                     cluster.toml, or add it to DNS or /etc/hosts"
                ))
            },
        )
    }

    /// Fails unless peers could write to this address.
    pub(super) fn check_reachable(&self) -> Result<(), String> {
        match self {
            Address::Ip(address)
                if address.ip().is_unspecified() || address.ip().is_multicast() =>
            {
                Err(format!(
                    "peers cannot reach `{self}`: give the host's own address, and put a \
                     wildcard in `listen`"
                ))
            }
            _ => Ok(()),
        }
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Address, String> {
        let named = || {
            let (name, port) = text.trim().rsplit_once(':')?;
            is_host_name(name).then_some(Address::Name(name.to_lowercase(), port.parse().ok()?))
        };
        let address = text.trim().parse().ok().map(Address::Ip).or_else(named);
        address.filter(|address| address.port() != 0).ok_or_else(|| {
            format!(
                "`{text}` is not an address with a port from 1 to 65535: write it as \
                 192.0.2.1:7100, [2001:db8::1]:7100 or host.example:7100"
            )
        })
    }
}

/// Digits and dots alone are a mistyped IP address, which a resolver might misread.
fn is_host_name(name: &str) -> bool {
    name.len() <= 253
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        && !name.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Ip(address) => address.fmt(out),
            Address::Name(name, port) => write!(out, "{name}:{port}"),
        }
    }
}
