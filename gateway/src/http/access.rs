//! Who may do what: the checks of Host and Origin, the bearer tokens, and the certificate.

use std::fmt::Display;
use std::io::Read;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, header};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::args::{Args, Mistake};
use crate::problem::{Kind, Problem};

const MIN_TOKEN_BYTES: usize = 16;
const MAX_FILE_BYTES: u64 = 1 << 20;

/// The address of this host that a request came to.
#[derive(Clone, Copy)]
pub struct LocalAddress(pub IpAddr);

/// Hashes, since `blake3::Hash` compares in constant time.
struct Tokens {
    read: Vec<blake3::Hash>,
    write: Vec<blake3::Hash>,
}

pub struct Access {
    hosts: Vec<String>,
    tokens: Option<Tokens>,
    pub tls: Option<TlsAcceptor>,
}

impl Access {
    pub fn load(args: &Args) -> Result<Access, Mistake> {
        let tokens = args.read_tokens.as_deref().zip(args.write_tokens.as_deref());
        let tls = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
        let host = |name: &String| match name.parse::<Authority>() {
            Ok(authority) if authority.host() == name => Ok(name.clone()),
            _ => Err(Mistake(format!(
                "--allow-host takes a name with no scheme or port, not {name:?}"
            ))),
        };
        Ok(Access {
            hosts: args.allow_host.iter().map(host).collect::<Result<_, _>>()?,
            tokens: tokens.map(|(read, write)| Tokens::load(read, write)).transpose()?,
            tls: tls.map(|(certificate, key)| load_tls(certificate, key)).transpose()?,
        })
    }

    pub fn check(&self, request: &Request, route: &str) -> Result<(), Problem> {
        // The page itself holds nothing of the ledger: it asks for a token to read with.
        let is_guarded = route.starts_with("/v1/") || route == "/metrics";
        self.check_site(request, is_guarded)?;
        match self.tokens.as_ref().filter(|_| is_guarded) {
            Some(tokens) => tokens.check(request.headers(), request.method() == Method::POST),
            None => Ok(()),
        }
    }

    /// A page of another site names itself in Origin, or when it only loads something, shows in
    /// Sec-Fetch-Site. One whose name has been pointed at this host
    /// passes for the gateway's own, but its name is in Host.
    fn check_site(&self, request: &Request, is_guarded: bool) -> Result<(), Problem> {
        let headers = request.headers();
        let mut hosts = headers.get_all(header::HOST).iter();
        if !hosts.all(|host| self.is_own(host.as_bytes(), request.extensions().get())) {
            let detail = "the Host header is not a name of this gateway; --allow-host adds one";
            return Err(Problem::new(Kind::Forbidden, detail));
        }
        let host = headers.get(header::HOST).map(|host| host.as_bytes());
        let is_same = |origin: &[u8]| {
            let site = origin.strip_prefix(b"http://").or(origin.strip_prefix(b"https://"));
            site.zip(host).is_some_and(|(site, host)| site.eq_ignore_ascii_case(host))
        };
        let site = headers.get("sec-fetch-site").filter(|_| is_guarded);
        match site.is_none_or(|site| site == "same-origin" || site == "none")
            && headers.get_all(header::ORIGIN).iter().all(|origin| is_same(origin.as_bytes()))
        {
            true => Ok(()),
            false => {
                Err(Problem::new(Kind::Forbidden, "no page of another origin may use the gateway"))
            }
        }
    }

    /// Any port will do, since a tunnel or a proxy may have its own.
    fn is_own(&self, host: &[u8], local: Option<&LocalAddress>) -> bool {
        let Ok(authority) = Authority::try_from(host) else { return false };
        let name = authority.host();
        let address = name.trim_matches(['[', ']']).parse::<IpAddr>().map(|it| it.to_canonical());
        let mut names = self.hosts.iter().map(String::as_str).chain(["localhost"]);
        address.is_ok_and(|it| it.is_loopback() || local.is_some_and(|local| local.0 == it))
            || names.any(|own| own.eq_ignore_ascii_case(name))
    }
}

impl Tokens {
    fn load(read: &Path, write: &Path) -> Result<Tokens, Mistake> {
        let tokens = Tokens { read: load_tokens(read)?, write: load_tokens(write)? };
        match tokens.read.iter().any(|token| tokens.write.contains(token)) {
            true => Err(mistake(write, "a token in it may also read; the two kinds must differ")),
            false => Ok(tokens),
        }
    }

    fn check(&self, headers: &HeaderMap, writes: bool) -> Result<(), Problem> {
        let shown =
            headers.get(header::AUTHORIZATION).and_then(|it| it.to_str().ok()?.split_once(' '));
        let shown = shown.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        let token = shown.map(|(_, token)| blake3::hash(token.trim().as_bytes()));
        let (needed, other, verb) = if writes {
            (&self.write, &self.read, "write")
        } else {
            (&self.read, &self.write, "read")
        };
        match token {
            Some(token) if needed.contains(&token) => Ok(()),
            Some(token) if other.contains(&token) => {
                Err(Problem::new(Kind::Forbidden, format_args!("this token may not {verb}")))
            }
            _ => {
                let detail =
                    format_args!("send `Authorization: Bearer` with a token that may {verb}");
                Err(Problem::new(Kind::NoToken, detail))
            }
        }
    }
}

/// No message quotes a line, since it may be a secret.
fn load_tokens(path: &Path) -> Result<Vec<blake3::Hash>, Mistake> {
    let text = String::from_utf8(read(path)?).map_err(|_| mistake(path, "it is not UTF-8"))?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let lines = (1..).zip(text.trim_start_matches('\u{feff}').lines().map(str::trim));
    let lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let token = |(number, line): (u32, &str)| {
        if line.len() < MIN_TOKEN_BYTES || !line.bytes().all(|byte| byte.is_ascii_graphic()) {
            let rule = format_args!("{MIN_TOKEN_BYTES} or more ASCII characters, and no space");
            return Err(mistake(path, format_args!("line {number} is no token, which has {rule}")));
        }
        Ok(blake3::hash(line.as_bytes()))
    };
    let tokens: Vec<_> = lines.map(token).collect::<Result<_, _>>()?;
    if tokens.is_empty() {
        tracing::warn!("{path:?} holds no token, so it lets nobody in");
    }
    Ok(tokens)
}

fn load_tls(certificate: &Path, key: &Path) -> Result<TlsAcceptor, Mistake> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(certificate)?).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| mistake(certificate, "it holds no certificate in PEM"))?;
    let secret = PrivateKeyDer::from_pem_slice(&read(key)?);
    let secret = secret.map_err(|_| mistake(key, "it holds no unencrypted private key in PEM"))?;
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but the ledger uses it too"
    )]
    let provider = tokio_rustls::rustls::crypto::ring::default_provider();
    let config = ServerConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret));
    let misfit =
        |cause| mistake(key, format_args!("it does not fit {}: {cause}", certificate.display()));
    Ok(TlsAcceptor::from(Arc::new(config.map_err(misfit)?)))
}

fn read(path: &Path) -> Result<Vec<u8>, Mistake> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map(|file| file.take(MAX_FILE_BYTES + 1));
    let length =
        file.and_then(|mut it| it.read_to_end(&mut bytes)).map_err(|it| mistake(path, it))?;
    if length as u64 > MAX_FILE_BYTES { Err(mistake(path, "it is over 1 MiB")) } else { Ok(bytes) }
}

fn mistake(path: &Path, cause: impl Display) -> Mistake {
    Mistake(format!("cannot use {}: {cause}", path.display()))
}
