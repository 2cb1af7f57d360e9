//! An auditor, with no I/O.

mod auditor;

pub use auditor::Auditor;
