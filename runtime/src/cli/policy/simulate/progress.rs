//! Progress on standard error: one line that is redrawn in a terminal, and a line now and then elsewhere.

use std::io::{IsTerminal, stderr};
use std::time::{Duration, Instant};

pub struct Progress<'a> {
    label: &'a str,
    steps: usize,
    shown: Instant,
    is_terminal: bool,
}

impl<'a> Progress<'a> {
    pub fn new(label: &'a str, steps: usize) -> Self {
        Self { label, steps, shown: Instant::now(), is_terminal: stderr().is_terminal() }
    }

    pub fn show(&mut self, done: usize) {
        let (pause, end) = if self.is_terminal {
            (Duration::from_millis(100), '\r')
        } else {
            (Duration::from_secs(2), '\n')
        };
        if self.shown.elapsed() >= pause {
            self.shown = Instant::now();
            eprint!("{}: {}%{end}", self.label, done * 100 / self.steps);
        }
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        if self.is_terminal {
            eprint!("\x1b[K");
        }
    }
}
