//! Signals, as flags that a loop can look at.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::c_int;

/// Replaces some signals' default action, for the rest of the process, with raising a flag.
#[derive(Clone, Debug)]
pub struct SignalFlag(Arc<AtomicBool>);

impl SignalFlag {
    pub fn on(signals: &[c_int]) -> io::Result<SignalFlag> {
        let raised = Arc::new(AtomicBool::new(false));
        for &signal in signals {
            signal_hook::flag::register(signal, Arc::clone(&raised))?;
        }
        Ok(SignalFlag(raised))
    }

    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
