//! How a node learns which messages another understands.

use super::{Answer, Message};
use crate::types::level::Level;

/// The highest format level that its sender knows.
///
/// Release 0.1 logs any message that it cannot decode. So a hello travels as an empty list of
/// configurations, from a number that no ledger reaches, which that release drops in silence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub level: Level,
    pub wants_reply: bool,
}

impl Hello {
    pub fn own(wants_reply: bool) -> Message {
        let from = u64::MAX - u64::from(Level::LATEST.0);
        Message::Answer(Answer::Configurations {
            from,
            configurations: Vec::new(),
            more: wants_reply,
        })
    }

    pub fn within(message: &Message) -> Option<Hello> {
        let Message::Answer(Answer::Configurations { from, more, .. }) = message else {
            return None;
        };
        Some(Hello { level: Level(u8::try_from(u64::MAX - from).ok()?), wants_reply: *more })
    }
}
