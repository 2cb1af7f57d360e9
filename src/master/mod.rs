//! An auditor as a state machine with no I/O.
