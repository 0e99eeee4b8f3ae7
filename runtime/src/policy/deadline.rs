//! Giving up on a module that is slow to compile.
//!
//! The compiler cannot be stopped. So each attempt has threads of its own, which run on at the lowest priority.

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::Duration;

use parking_lot::Mutex;
use rayon::ThreadPoolBuilder;
use rustix::process::{Pid, setpriority_process};
use tokio::sync::Semaphore;

/// Attempts at once, counting those that were given up on and have not ended.
const MAX_ATTEMPTS: usize = 8;
const LOWEST_PRIORITY: i32 = 19;

pub struct Deadline {
    timeout: Duration,
    attempts: Arc<Semaphore>,
}

impl Deadline {
    pub fn new(timeout: Duration) -> Self {
        Self { timeout, attempts: Semaphore::new(MAX_ATTEMPTS).into() }
    }

    pub fn run<T: Send + 'static>(
        &self,
        compile: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let attempt = self.attempts.clone().try_acquire_owned().map_err(|_| {
            format!("{MAX_ATTEMPTS} other modules are still compiling; wait for them, or restart the node")
        })?;
        let (threads, (done, is_done)) = (Arc::new(Mutex::new(Vec::new())), channel());
        let started = threads.clone();
        ThreadPoolBuilder::new()
            .thread_name(|_| "larder-compile".to_owned())
            .start_handler(move |_| started.lock().extend(this_thread()))
            .build()
            .map_err(|error| format!("cannot start a thread: {error}"))?
            .spawn(move || {
                _ = done.send(compile());
                drop(attempt);
            });
        is_done.recv_timeout(self.timeout).unwrap_or_else(|_| {
            for &thread in threads.lock().iter() {
                _ = setpriority_process(Some(thread), LOWEST_PRIORITY);
            }
            Err(format!(
                "it did not compile within {}; build it for release, or raise `limits.compile_timeout`",
                humantime::format_duration(self.timeout)
            ))
        })
    }
}

/// Only Linux gives a thread a priority of its own, and only it has this link.
fn this_thread() -> Option<Pid> {
    let link = std::fs::read_link("/proc/thread-self").ok()?;
    Pid::from_raw(link.file_name()?.to_str()?.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attempts_that_were_given_up_on_count_until_they_end() {
        let (deadline, gate) = (Deadline::new(Duration::from_millis(1)), Arc::new(Mutex::new(())));
        let shut = gate.lock();
        let attempt = || {
            let gate = gate.clone();
            deadline
                .run(move || {
                    drop(gate.lock());
                    Ok(())
                })
                .unwrap_err()
        };
        assert!((0..MAX_ATTEMPTS).all(|_| attempt().contains("`limits.compile_timeout`")));
        assert!(attempt().contains("still compiling"));
        drop(shut);
        while deadline.attempts.available_permits() < MAX_ATTEMPTS {
            std::thread::yield_now();
        }
    }
}
