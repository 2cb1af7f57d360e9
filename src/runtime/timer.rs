//! The timer thread. A poll's own timeout counts whole milliseconds, too coarse for pacing.

use std::io;
use std::thread;
use std::time::Instant;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Waker;

/// Wakes the loop at a deadline. The thread ends when this is dropped.
pub struct Timer {
    deadlines: Sender<Instant>,
    armed: Option<Instant>,
}

impl Timer {
    pub fn start(waker: Waker) -> io::Result<Timer> {
        let (deadlines, receiver) = crossbeam_channel::unbounded();
        thread::Builder::new().name("timer".into()).spawn(move || run(&receiver, &waker))?;
        Ok(Timer { deadlines, armed: None })
    }

    /// Makes sure of a wake-up after `now`, at `deadline` or sooner.
    ///
    /// Deadlines mostly move later, and one early wake-up costs less than telling the thread of each.
    pub fn wake_by(&mut self, now: Instant, deadline: Instant) {
        if !self.armed.is_some_and(|armed| now < armed && armed <= deadline) {
            self.armed = self.deadlines.send(deadline).ok().map(|()| deadline);
        }
    }
}

fn run(deadlines: &Receiver<Instant>, waker: &Waker) {
    while let Ok(mut deadline) = deadlines.recv() {
        loop {
            match deadlines.recv_deadline(deadline) {
                Ok(newer) => deadline = newer,
                Err(RecvTimeoutError::Timeout) => break waker.wake(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }
}
