//! What one replica may set for itself. None of it affects safety.

use std::time::Duration;

/// The paper's ways for a batch to travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// Straight to every member, until the master calls an alert.
    Direct,
    /// Through this many relays only, until the master calls an alert.
    Relays(u16),
    /// Direct and through 2f+1 relays, always.
    Alert,
}

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// The coarse bound on a message's delay.
    pub delta: Duration,
    pub pattern: Pattern,
    /// The time between epochs on a slow network. By default it follows the round trip.
    pub epoch_period: Option<Duration>,
    /// How many round trips the minimal unfinished epoch waits before repair asks for what it lacks.
    pub repair_round_trips: u32,
}

impl Default for Tuning {
    fn default() -> Tuning {
        Tuning {
            delta: Duration::from_secs(2),
            pattern: Pattern::Direct,
            epoch_period: None,
            repair_round_trips: 3,
        }
    }
}
