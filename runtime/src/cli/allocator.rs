//! Giving freed memory back to the system. Left alone, mimalloc does so only where a thread goes on allocating.

use std::cell::Cell;
use std::time::{Duration, Instant};

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// Trimming walks the thread's whole heap. This keeps it to a two-hundredth of the time.
const PAUSE_PER_TRIM: u32 = 200;

thread_local! {
    static NEXT_TRIM: Cell<Instant> = Cell::new(Instant::now());
}

/// For a thread that has nothing else to do.
#[expect(unsafe_code, reason = "`mi_collect` takes no pointer, and may be called at any time")]
pub fn trim_if_due() {
    let began = Instant::now();
    if began >= NEXT_TRIM.get() {
        unsafe { libmimalloc_sys::mi_collect(true) };
        NEXT_TRIM.set(began + SHORTEST_PAUSE.max(began.elapsed() * PAUSE_PER_TRIM));
    }
}
