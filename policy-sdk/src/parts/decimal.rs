//! Exact decimal numbers.

use std::fmt;
use std::str::FromStr;

const MAX_PLACES: u32 = 37;

/// A number of up to 37 digits, such as `1.50` or `15e-1`. It is stored with no exponent and no needless zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Decimal {
    /// The number, times ten for each place. Its last digit is no zero, unless there are no places.
    digits: i128,
    places: u32,
}

impl Decimal {
    fn new(mut digits: i128, mut places: u32) -> Self {
        while places > 0 && digits % 10 == 0 {
            (digits, places) = (digits / 10, places - 1);
        }
        Self { digits, places }
    }

    /// To this many places. A half goes away from zero.
    #[must_use]
    pub fn round(self, places: u32) -> Self {
        let unit = 10_i128.pow(self.places.saturating_sub(places));
        let carry = i128::from((self.digits % unit).abs() * 2 >= unit) * self.digits.signum();
        Self::new(self.digits / unit + carry, self.places.min(places))
    }

    /// The nearest float.
    pub fn to_f64(self) -> f64 {
        self.digits as f64 / 10_f64.powi(self.places as i32)
    }
}

impl FromStr for Decimal {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
            let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
            let is_digits = fraction.bytes().all(|byte| byte.is_ascii_digit());
            let digits = format!("{whole}{fraction}").parse::<i128>().ok().filter(|_| is_digits)?;
            let places = fraction.len() as i64 - i64::from(exponent.parse::<i16>().ok()?);
            let decimal = match u32::try_from(places) {
                Ok(places) => Self::new(digits, places),
                Err(_) => Self::new(
                    digits.checked_mul(10_i128.checked_pow(places.unsigned_abs() as u32)?)?,
                    0,
                ),
            };
            (decimal.places <= MAX_PLACES).then_some(decimal)
        };
        parse().ok_or_else(|| {
            format!("`{text}` is not a decimal number of up to 37 digits, such as 1.5")
        })
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let places = self.places as usize;
        let digits = format!("{:01$}", self.digits.unsigned_abs(), places + 1);
        let (whole, fraction) = digits.split_at(digits.len() - places);
        let (sign, point) =
            (if self.digits < 0 { "-" } else { "" }, if places > 0 { "." } else { "" });
        write!(formatter, "{sign}{whole}{point}{fraction}")
    }
}
