//! The deterministic simulator.

pub mod world;
