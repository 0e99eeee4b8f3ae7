//! The log's way to standard error. Whoever logs never waits: what the reader has no room for is dropped, and counted.
//!
//! `tracing-appender` bounds lines and not bytes, does not say what it dropped, and prints at a stop, which can block.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

const MAX_WAITING: usize = 1 << 20;
/// For a standard error that was left non-blocking.
const PAUSE_WHILE_FULL: Duration = Duration::from_millis(10);

/// Lines that wait for the thread that writes them.
#[derive(Default)]
pub struct LogQueue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Vec<u8>,
    dropped: u64,
    is_writing: bool,
}

impl LogQueue {
    pub fn start() -> io::Result<Arc<Self>> {
        let queue = Arc::new(Self::default());
        let own = queue.clone();
        std::thread::Builder::new()
            .name("larder-log".to_owned())
            .spawn(move || own.keep_writing())?;
        Ok(queue)
    }

    /// Waits until all is written, but no longer than this.
    pub fn drain(&self, patience: Duration) {
        let is_busy = |state: &mut State| state.is_writing || !state.waiting.is_empty();
        self.changed.wait_while_for(&mut self.state.lock(), is_busy, patience);
    }

    fn keep_writing(&self) {
        loop {
            let mut state = self.state.lock();
            state.is_writing = false;
            self.changed.notify_all();
            self.changed.wait_while(&mut state, |state| state.waiting.is_empty());
            let State { waiting, dropped, .. } =
                std::mem::replace(&mut *state, State { is_writing: true, ..State::default() });
            drop(state);
            write_all(&waiting);
            if dropped > 0 {
                tracing::warn!(
                    "{dropped} lines of this log were dropped, as its reader was too slow"
                );
            }
        }
    }
}

/// What fails is lost. The next lines are tried again, as a full disk may get room.
fn write_all(mut bytes: &[u8]) {
    while !bytes.is_empty() {
        match io::stderr().write(bytes).map_err(|error| error.kind()) {
            Ok(written @ 1..) => bytes = &bytes[written..],
            Err(io::ErrorKind::Interrupted) => {}
            Err(io::ErrorKind::WouldBlock) => std::thread::sleep(PAUSE_WHILE_FULL),
            Ok(0) | Err(_) => return,
        }
    }
}

/// Each write is one whole line.
impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = self.state.lock();
        if state.waiting.len() < MAX_WAITING {
            state.waiting.extend_from_slice(line);
            self.changed.notify_all();
        } else {
            state.dropped += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
