//! Errors, each under the code that Redis would give it.

use crate::model::{Error, Forbidden};

#[derive(Clone, Debug, thiserror::Error)]
#[error("{code} {why}")]
pub struct Refusal {
    code: &'static str,
    why: String,
}

impl Refusal {
    pub fn new(why: impl Into<String>) -> Self {
        Self::with_code("ERR", why)
    }

    pub fn with_code(code: &'static str, why: impl Into<String>) -> Self {
        Self { code, why: why.into() }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            _ if error.is_passing() => Self::with_code("TRYAGAIN", error.to_string()),
            Error::UnknownCache { .. } => Self::new(format!(
                "{error} (a key is CACHE:PARTS, such as `kv:greeting`; to take any other key, set `resp_default_cache = \"kv\"`)"
            )),
            _ => Self::new(error.to_string()),
        }
    }
}

impl From<Forbidden> for Refusal {
    fn from(forbidden: Forbidden) -> Self {
        Self::with_code("NOPERM", forbidden.to_string())
    }
}
