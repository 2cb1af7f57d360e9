//! An auditor, with no I/O.

pub mod agreement;
mod auditor;

pub use auditor::Auditor;
