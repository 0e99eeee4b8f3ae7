//! A query's result as one value.

use bytes::Bytes;

use crate::model::{Error, Limits, Returns};
use crate::origin::Fault;
use crate::origin::contract::Outcome;

/// Gathers a query's rows, each already JSON, into one value.
pub struct Gathered {
    returns: Returns,
    limit: usize,
    json: String,
}

impl Gathered {
    pub fn new(returns: Returns, limits: &Limits) -> Self {
        Self { returns, limit: limits.max_value_size, json: String::new() }
    }

    pub fn add(&mut self, row: &str) -> Outcome<()> {
        if !self.json.is_empty() && self.returns != Returns::Rows {
            return Err(Fault::Misconfigured.because(
                "the query returned several rows; set `returns = \"rows\"` to cache them all",
            ));
        }
        self.json.extend([if self.json.is_empty() { "" } else { "," }, row]);
        if self.json.len() > self.limit {
            return Err(
                Fault::Failed.because(Error::ValueTooLarge { limit: self.limit }.to_string())
            );
        }
        Ok(())
    }

    pub fn finish(self) -> Option<Bytes> {
        match self.returns {
            Returns::Rows => Some(format!("[{}]", self.json).into()),
            Returns::Value | Returns::Row => (!self.json.is_empty()).then(|| self.json.into()),
        }
    }
}
