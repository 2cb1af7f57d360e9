//! The settings that the authority does not sign, and that each host may change.

use std::time::Duration;

use crate::service::Tuning;
use crate::transport::{Emulation, Settings};

/// What goes into `cluster.toml` outside the signed part.
#[derive(Clone, Debug, Default)]
pub struct Knobs {
    pub tuning: Tuning,
    pub link: Settings,
    pub emulation: Emulation,
    /// The hosts whose emulation is not everyone's, by name.
    pub own_emulation: Vec<(String, Emulation)>,
}

impl Knobs {
    /// An error starts with the name of the key that is wrong, so that its line can be found.
    pub(super) fn check(&self) -> Result<(), String> {
        let Tuning { delta, patience, epoch_period, repair_round_trips, .. } = self.tuning;
        let bounds = Duration::from_millis(10)..=Duration::from_secs(3600);
        if !bounds.contains(&delta) {
            return Err("delta must be from 10ms to 1h".to_owned());
        }
        // One above delta is legal, so that a short delta does not make the default an error.
        if patience.is_some_and(|patience| !bounds.contains(&patience)) {
            return Err("patience must be from 10ms to 1h, or \"off\"".to_owned());
        }
        if self.tuning.max_round_trip > Duration::from_secs(60) {
            return Err("max_round_trip must be at most 1min".to_owned());
        }
        if !(10_000..=100_000_000_000).contains(&self.tuning.least_rate) {
            return Err("least_rate must be from 10kbit to 100gbit".to_owned());
        }
        if epoch_period.is_some_and(|period| period > delta / 2) {
            return Err("epoch_period must be at most half of delta".to_owned());
        }
        if !(1..=100).contains(&repair_round_trips) {
            return Err("repair_round_trips must be from 1 to 100".to_owned());
        }
        self.link.check().map_err(|fault| fault.to_string())
    }
}
