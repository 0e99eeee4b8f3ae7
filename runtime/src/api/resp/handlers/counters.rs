//! `INCR` and its kin. They count from what is cached, and keep its lifetime.

use crate::api::resp::arguments::{Arguments, integer};
use crate::api::resp::operation::{Action, Effect};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::engine::Sight;

/// Redis gives no more.
const MAX_DECIMALS: usize = 17;

pub fn add(step: i64) -> Result<Action, Refusal> {
    Ok(Action::on_one(Sight::Cached, Effect::Value, move |slot| {
        let count: i64 = slot.cached().map_or(Ok(0), |bytes| integer(bytes))?;
        let sum = count
            .checked_add(step)
            .ok_or_else(|| Refusal::new("increment or decrement would overflow"))?;
        slot.replace(sum.to_string().into());
        Ok(Reply::Integer(sum))
    }))
}

pub fn subtract(step: i64) -> Result<Action, Refusal> {
    add(step.checked_neg().ok_or_else(|| Refusal::new("decrement would overflow"))?)
}

pub fn add_float(mut arguments: Arguments) -> Result<Action, Refusal> {
    let step = arguments.value()?;
    Ok(Action::on_one(Sight::Cached, Effect::Value, move |slot| {
        slot.replace(sum(slot.cached().map_or(b"0", |bytes| bytes), &step)?.into());
        Ok(slot.cached().into())
    }))
}

/// Whole numbers add up exactly, as a float has too few digits for large ones.
fn sum(one: &[u8], other: &[u8]) -> Result<String, Refusal> {
    if let (Ok(one), Ok(other)) = (integer::<i128>(one), integer::<i128>(other)) {
        return Ok((one + other).to_string());
    }
    let sum = Some(decimal_sum(float(one)?, float(other)?)).filter(|sum| sum.is_finite());
    Ok(sum.ok_or_else(|| Refusal::new("increment would produce NaN or Infinity"))?.to_string())
}

fn float(bytes: &[u8]) -> Result<f64, Refusal> {
    let number = str::from_utf8(bytes).ok().and_then(|text| text.parse::<f64>().ok());
    number
        .filter(|number| !number.is_nan())
        .ok_or_else(|| Refusal::new("value is not a valid float"))
}

/// With no more decimals than its terms have, so that 0.1 and 0.2 make 0.3, as with Redis's wider floats.
fn decimal_sum(one: f64, other: f64) -> f64 {
    let decimals_of =
        |number: f64| number.to_string().split_once('.').map_or(0, |(_, after)| after.len());
    let decimals = decimals_of(one).max(decimals_of(other)).min(MAX_DECIMALS);
    // Adding zero takes the sign off a negative one.
    format!("{:.decimals$}", one + other).parse().unwrap_or(f64::NAN) + 0.0
}
