//! A list as JSON.

use std::sync::Arc;

use super::row::Row;
use crate::engine::{Cache, WORK_PER_ROW, work_on};
use crate::model::{Answer, Rows, Source, Value, ValueKind};

/// Whether a list shows its keys too.
#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Values,
    Items,
}

/// A JSON array, in the order of the keys.
pub async fn as_answer(cache: &Arc<Cache>, listing: Answer<Rows>, form: Form) -> Answer {
    if listing.source == Source::Uncached {
        return Answer::new(None, Source::Uncached);
    }
    let (cache, size, count) = (cache.clone(), listing.size(), listing.value.len());
    let format = move || {
        let (source, age, mut json) = (listing.source, listing.age, vec![b'[']);
        for (index, (key, value)) in listing.into_sorted().into_iter().enumerate() {
            json.extend((index > 0).then_some(b','));
            if form == Form::Values && cache.spec.value_kind != ValueKind::Bytes {
                json.extend(value.bytes.trim_ascii());
            } else {
                _ = serde_json::to_writer(&mut json, &Row::of_value(&cache, &key, value));
            }
        }
        json.push(b']');
        Answer { value: Some(Value::new(&json)), source, age }
    };
    work_on(size + count * WORK_PER_ROW, format).await
}
