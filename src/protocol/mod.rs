//! The rules of FairLedger, as pure steps: no socket, no clock and no disk.
//!
//! | The paper | Here |
//! |---|---|
//! | Section 5.1, detectable all-to-all | [`da2a`] |
//! | Algorithm 1, a committee member | [`sequencing`] |
//! | Algorithm 2, the master | `auditor::master`; its choice of a closing point is [`closing`] |
//!
//! Comments cite the algorithms by line. The paper's pseudocode is not safe as printed, and each
//! place that differs from it says "Departure" and why. `docs/protocol.md` lists them all.
//!
//! What justifies a reconfiguration is in the paper's prose only (Section 5.3). Here it is
//! [`findings`], with [`evidence`] and [`orders`]. The paper has no crashes: [`sync_gate`] keeps a
//! restarted node from contradicting itself, and [`fetch`] asks for the bodies that a node lacks.
//! After more than f lost disks the authority closes a configuration itself: that is [`disaster`].

mod closing;
pub mod da2a;
pub mod disaster;
mod evidence;
pub mod fetch;
pub mod findings;
mod orders;
pub mod sequencing;
pub mod sync_gate;
#[cfg(test)]
mod tests;
