//! An auditor's state machine, with no I/O. A single master is the case of one auditor.
//!
//! | Part | Files |
//! |---|---|
//! | the node, across configurations, and what it saves | [`node`], [`holding`], [`archive`] |
//! | Algorithm 2 of the paper, in one configuration | [`master`] |
//! | probing the nodes, and alert mode | [`watch`], [`presence`], [`attention`] |
//! | before it joins the master, after it has left, and in a recovery | [`standby`] |
//! | the findings that have come together | [`pool`] |
//! | how several auditors agree on one successor | [`agreement`] |
//! | what it says to `fl status` | [`overview`] |

pub mod agreement;
mod archive;
mod attention;
mod holding;
mod identity;
mod master;
mod node;
mod overview;
mod pool;
mod presence;
mod standby;
mod watch;

pub use node::{Auditor, AuditorState};
