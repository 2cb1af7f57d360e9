//! Wakes the event loop from another thread, with a system call only when it sleeps.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use mio::{Registry, Token};

const RUNNING: u8 = 0;
const SLEEPING: u8 = 1;
const WOKEN: u8 = 2;

/// Ends the loop's current wait, or else its next one.
#[derive(Clone, Debug)]
pub struct Waker(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    state: AtomicU8,
    poll: mio::Waker,
}

impl Waker {
    pub(super) fn new(registry: &Registry, token: Token) -> io::Result<Waker> {
        let poll = mio::Waker::new(registry, token)?;
        Ok(Waker(Arc::new(Shared { state: AtomicU8::new(RUNNING), poll })))
    }

    pub fn wake(&self) {
        if self.0.state.swap(WOKEN, Ordering::AcqRel) == SLEEPING
            && let Err(error) = self.0.poll.wake()
        {
            tracing::warn!("cannot wake the event loop: {error}");
        }
    }

    /// Calls `sleep`, unless there was a `wake` since the last call.
    pub(super) fn unless_woken<T>(&self, sleep: impl FnOnce() -> T) -> Option<T> {
        let slept = (self.0.state.swap(SLEEPING, Ordering::AcqRel) != WOKEN).then(sleep);
        // A swap, so that this thread sees all that the waking one wrote.
        self.0.state.swap(RUNNING, Ordering::AcqRel);
        slept
    }
}
