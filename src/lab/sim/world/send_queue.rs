//! The messages that wait in one lane of a modelled link.

use std::collections::VecDeque;

use bytes::Bytes;

/// What a queued message counts beyond its length, as on the real links.
const OVERHEAD_BYTES: usize = 128;

/// Messages leave it in order, a piece at a time.
#[derive(Default)]
pub struct SendQueue {
    messages: VecDeque<Bytes>,
    /// How much of the first message has left.
    offset: usize,
    unsent: usize,
}

impl SendQueue {
    pub fn is_empty(&self) -> bool {
        self.messages.is_empty()
    }

    pub fn unsent(&self) -> usize {
        self.unsent
    }

    /// Drops a message that would take the queue past `limit`. Says whether it was queued.
    pub fn push(&mut self, message: Bytes, limit: usize) -> bool {
        let overhead = (self.messages.len() + 1) * OVERHEAD_BYTES;
        let fits = self.unsent + message.len() + overhead <= limit;
        if fits {
            self.unsent += message.len();
            self.messages.push_back(message);
        }
        fits
    }

    /// Takes up to `most` bytes of the first message. Returns how many, and the message if that was its end.
    pub fn take(&mut self, most: usize) -> (usize, Option<Bytes>) {
        let left = self.messages.front().map_or(0, |message| message.len() - self.offset);
        let bytes = most.min(left);
        self.unsent -= bytes;
        self.offset = if bytes == left { 0 } else { self.offset + bytes };
        (bytes, (bytes == left).then(|| self.messages.pop_front()).flatten())
    }
}
