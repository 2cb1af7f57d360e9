//! The replica as a state machine with no I/O.
