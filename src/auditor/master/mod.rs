//! Algorithm 2 of the paper: what the master does in one configuration.
//!
//! | Lines | Step | Here |
//! |---|---|---|
//! | 3-6 | run `detect()` | [`detection`], with its clocks in [`search`], what it hands on in [`supply`], and its verdicts in [`seats`] |
//! | 7-8 | reconfigure if it finds someone | [`grounds`], for findings that are current by [`expiry`] |
//! | 9-12, 19-21 | send `reconfig`, and collect the statuses | [`reconfiguration`] |
//! | 13-14 | choose the successor and the closing point | `protocol::closing`, which players run too |
//! | 15-17 | send `newConfig` | `Auditor::enter`, once [`reconfiguration`] has the [`suffix`] and the auditors agree |
//! | 18 | check the epoch again | the next configuration's own [`detection`] |

pub mod detection;
mod expiry;
mod grounds;
pub mod reconfiguration;
mod search;
mod seats;
pub mod suffix;
mod supply;
