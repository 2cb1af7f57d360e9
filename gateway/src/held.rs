//! Bytes that count against a budget for as long as any part of them is in memory.

use bytes::Bytes;

struct Held<Room> {
    bytes: Vec<u8>,
    _room: Room,
}

impl<Room> AsRef<[u8]> for Held<Room> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// `room` is dropped with the last part of `bytes`.
pub fn holding(bytes: Vec<u8>, room: impl Send + 'static) -> Bytes {
    Bytes::from_owner(Held { bytes, _room: room })
}
