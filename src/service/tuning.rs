//! The bounds that a node sets for itself, and the times that follow from them. None affects safety.

use std::time::Duration;

use crate::protocol::da2a::Pattern;

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// The coarse bound on a message's delay. Past it a member is at fault.
    pub delta: Duration,
    /// What a member may take beyond its round trip. With none, it keeps its seat while Δ holds.
    pub patience: Option<Duration>,
    /// A longer round trip earns no more time, so posing as distant gains little.
    pub max_round_trip: Duration,
    /// The bits a second that the link between any two nodes is taken to carry.
    pub least_rate: u64,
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
            patience: Some(Duration::from_millis(250)),
            max_round_trip: Duration::from_millis(350),
            least_rate: 1_000_000,
            pattern: Pattern::Direct,
            epoch_period: None,
            repair_round_trips: 3,
        }
    }
}

const PROBES_PER_PATIENCE: u32 = 5;

impl Tuning {
    /// Patience, or Δ where that is shorter or patience is off.
    pub fn prompt_time(&self) -> Duration {
        self.patience.map_or(self.delta, |patience| patience.min(self.delta))
    }

    pub fn probe_period(&self) -> Duration {
        self.prompt_time() / if self.patience.is_some() { PROBES_PER_PATIENCE } else { 2 }
    }

    /// The time for something that takes this many round trips to a node at `round_trip`.
    pub fn allowing(&self, round_trips: u32, round_trip: Duration) -> Duration {
        match self.patience {
            Some(_) => self.prompt_time() + round_trips * round_trip.min(self.max_round_trip),
            None => 2 * self.delta,
        }
    }

    /// P: the time that a node at `round_trip` has for an answer.
    pub fn allowance(&self, round_trip: Duration) -> Duration {
        self.allowing(1, round_trip)
    }

    /// What `bytes` take at the least rate. Without patience it is nothing, since Δ covers bodies.
    pub fn wire_time(&self, bytes: usize) -> Duration {
        let micros = (bytes as u64).saturating_mul(8_000_000) / self.least_rate.max(1);
        self.patience.map_or(Duration::ZERO, |_| Duration::from_micros(micros))
    }
}
