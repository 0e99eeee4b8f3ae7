//! Keeping a batch within `max_batch_size` while it is still being fetched.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use crate::model::Error;

/// This many are fetched at once while nothing is known of their sizes.
const FIRST_WINDOW: usize = 8;

/// What a batch may still take.
pub struct Budget {
    limit: usize,
    spent: usize,
    /// The size that the next value is taken to have. Zero until one is known.
    expected: usize,
}

impl Budget {
    pub fn new(limit: usize, usual_size: usize) -> Self {
        Self { limit, spent: 0, expected: usual_size }
    }

    pub fn room(&self) -> usize {
        self.limit.saturating_sub(self.spent)
    }

    pub fn spend(&mut self, size: usize) -> Result<(), Error> {
        (self.spent, self.expected) = (self.spent + size, self.expected.max(size));
        if self.spent > self.limit {
            Err(Error::BatchTooLarge { limit: self.limit })
        } else {
            Ok(())
        }
    }

    /// Runs up to `most` fetches at once, and no more than there seems to be room for. Answers in no order.
    pub async fn fetch<I, F: Future>(
        &mut self,
        items: Vec<I>,
        most: usize,
        fetch: impl Fn(I) -> F,
        size_of_output: impl Fn(&F::Output) -> usize,
    ) -> Result<Vec<F::Output>, Error> {
        let (mut done, mut running) = (Vec::with_capacity(items.len()), FuturesUnordered::new());
        let mut waiting = items.into_iter();
        loop {
            let window =
                self.room().checked_div(self.expected).unwrap_or(FIRST_WINDOW + done.len());
            let vacant = window.clamp(1, most).saturating_sub(running.len());
            running.extend(waiting.by_ref().take(vacant).map(&fetch));
            let Some(output) = running.next().await else { return Ok(done) };
            self.spend(size_of_output(&output))?;
            done.push(output);
        }
    }
}
