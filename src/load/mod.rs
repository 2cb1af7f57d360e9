//! The load generator, for any protocol's client.

mod submitter;

pub use submitter::Submitter;
