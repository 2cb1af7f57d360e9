//! The framing of every stored file: a preamble, then checksummed records.

use borsh::BorshDeserialize;

use crate::types::{Invalid, LaterLevel, Level};

pub const PREAMBLE_BYTES: usize = 12;
pub const HEADER_BYTES: usize = 13;

/// The first bytes of a file, which say what it is.
pub type Magic = [u8; 8];

/// What is wrong with the bytes of a file. A crash can cause only the first two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("the file ends too early")]
    CutShort,
    #[error("a checksum does not match")]
    Checksum,
    #[error("the file does not start as one of its kind does")]
    Foreign,
    #[error("its format version, {0}, needs a later release")]
    Newer(u32),
    #[error(transparent)]
    Later(LaterLevel),
    #[error("a record is malformed")]
    Malformed,
    #[error("a record is not of the kind that belongs there")]
    Misplaced,
    #[error(transparent)]
    Inconsistent(#[from] Violation),
    /// The record holds a batch, a block or a configuration that the protocol refuses.
    #[error(transparent)]
    Invalid(#[from] Invalid),
}

/// One of storage's own invariants does not hold. In a request that is a bug of this program, and
/// in a stored record it is damage. A peer's bad message is [`Invalid`] instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Violation(pub &'static str);

/// A file's version is the format level that its reader must know.
pub fn preamble(magic: &Magic, level: Level) -> Vec<u8> {
    [&magic[..], &u32::from(level.0).to_le_bytes()].concat()
}

pub fn check_preamble(bytes: &[u8], magic: &Magic) -> Result<Level, Flaw> {
    match borsh::from_slice::<(Magic, u32)>(bytes) {
        Err(_) if bytes.iter().zip(magic).all(|(found, due)| found == due) => Err(Flaw::CutShort),
        Ok((found, version @ 1..)) if found == *magic => {
            let level = u8::try_from(version).ok().map(Level);
            level.filter(|level| level.is_known()).ok_or(Flaw::Newer(version))
        }
        _ => Err(Flaw::Foreign),
    }
}

pub fn decode<T: BorshDeserialize>(payload: &[u8]) -> Result<T, Flaw> {
    borsh::from_slice(payload)
        .map_err(|it| LaterLevel::behind(&it).map_or(Flaw::Malformed, Flaw::Later))
}

/// Where a record belongs. This is mixed into its header's checksum, so the header is valid nowhere
/// else: not in another file, and not as bytes inside a transaction.
#[derive(Clone, Copy, Debug, Default)]
pub struct ChecksumSeed {
    pub salt: u32,
    pub segment: u32,
    pub offset: u64,
}

/// Has a checksum of its own, so that a damaged length cannot pass for a record cut short.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub kind: u8,
    pub length: u32,
    checksum: u32,
}

impl Header {
    pub fn of(kind: u8, payload: &[&[u8]]) -> Header {
        let length = payload.iter().map(|part| part.len() as u32).sum();
        Header { kind, length, checksum: checksum(payload) }
    }

    pub fn encode(&self, seed: ChecksumSeed) -> [u8; HEADER_BYTES] {
        let mut bytes = [self.kind; HEADER_BYTES];
        bytes[1..5].copy_from_slice(&self.length.to_le_bytes());
        bytes[5..9].copy_from_slice(&self.checksum.to_le_bytes());
        let (salt, segment) = (seed.salt.to_le_bytes(), seed.segment.to_le_bytes());
        let own = checksum(&[&salt, &segment, &seed.offset.to_le_bytes(), &bytes[..9]]);
        bytes[9..].copy_from_slice(&own.to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8], seed: ChecksumSeed) -> Result<Header, Flaw> {
        let (kind, length, checksum, _) =
            borsh::from_slice::<(u8, u32, u32, u32)>(bytes).map_err(|_| Flaw::CutShort)?;
        let header = Header { kind, length, checksum };
        if header.encode(seed) == bytes { Ok(header) } else { Err(Flaw::Checksum) }
    }

    pub fn check(&self, payload: &[u8]) -> Result<(), Flaw> {
        if payload.len() < self.length as usize {
            return Err(Flaw::CutShort);
        }
        if checksum(&[payload]) == self.checksum { Ok(()) } else { Err(Flaw::Checksum) }
    }

    /// The size of the whole record.
    pub fn record_bytes(&self) -> u64 {
        HEADER_BYTES as u64 + u64::from(self.length)
    }
}

fn checksum(parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
