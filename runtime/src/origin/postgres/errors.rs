//! What the server's errors mean for a caller.

use tokio_postgres::Error;

use crate::model::text::with_causes;
use crate::origin::{Fault, OriginError};

/// The SQLSTATEs for a text that a type cannot hold, as against those of a computation that fails.
const UNFIT_TEXT: [&str; 11] = [
    "22001", "22003", "22007", "22008", "22009", "22015", "22021", "22023", "22P02", "22P05",
    "22P06",
];

pub fn explain(server: &str, error: &Error) -> OriginError {
    let Some(refusal) = error.as_db_error() else {
        return Fault::Uncertain.because(format!("{server} failed: {}", with_causes(error)));
    };
    // Row-level security shares its code with a missing right.
    if refusal.routine() == Some("ExecWithCheckOptions") {
        return Fault::Rejected.because(format!("{server} says: {}", refusal.message()));
    }
    refused(server, refusal.code().code(), refusal.message())
}

pub fn refused(server: &str, code: &str, message: &str) -> OriginError {
    let fault = match code.get(..2).unwrap_or_default() {
        "22" if UNFIT_TEXT.contains(&code) => Fault::Invalid,
        "22" | "23" | "44" | "54" | "P0" => Fault::Rejected,
        "42" if code == "428C9" => Fault::Rejected,
        "28" | "3D" | "3F" | "42" => Fault::Misconfigured,
        // The server is going away, perhaps in the middle of a commit.
        "08" | "57" => Fault::Uncertain,
        _ => Fault::Failed,
    };
    let fix = match code {
        "428C9" => "; the database assigns this key, so insert the row there",
        "42501" => "; grant that right to the URL's role, or use a role that has it",
        "53400" => "; raise `max_replication_slots`, as each followed cache takes one",
        _ => "",
    };
    fault.because(format!("{server} says: {message}{fix}"))
}

/// Whether it may say that a parameter's type cannot hold its text. Only a trial with `LIMIT 0` makes that sure.
pub fn may_be_of_a_parameter(error: &Error) -> bool {
    error.as_db_error().is_some_and(|refusal| {
        // In every language, the context names the parameter.
        ["22", "23"].iter().any(|class| refusal.code().code().starts_with(class))
            && refusal.where_().is_some_and(|context| context.contains('$'))
    })
}
