//! `LARDER.LEASE`, `FILL`, `RENEW` and `FAIL`: for callers that run their own loader.

use std::time::Duration;

use crate::api::resp::arguments::{Call, unknown_option};
use crate::api::resp::outcome::{Outcome, later};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::Reply;
use crate::engine::Leased;
use crate::model::{ClaimId, Directives, Headers, Loaded, NotStored};

/// The value or nil, then a lease or nil. With both, the caller uses the value and refreshes it.
pub fn take(mut call: Call) -> Outcome {
    let (mut cache, key) = call.key()?;
    if call.arguments.left() > 0 {
        cache = cache.profile(call.arguments.text()?)?;
    }
    later(async move {
        let begun = cache.reader.begin(&key, Directives::default()).await?;
        let Leased { answer, lease } = cache.lessor.lend(begun).await;
        Ok(Reply::Array(vec![answer.into(), lease.map(|lease| lease.to_string()).into()]))
    })
}

/// With no value, it says that there is none. Answers `stored`, or why not.
pub fn fill(mut call: Call) -> Outcome {
    let ((mut cache, key), lease) = (call.key()?, presented(&mut call)?);
    let arguments = &mut call.arguments;
    // Options come in pairs, so an odd argument is the value.
    let mut loaded =
        Loaded::from((arguments.left() % 2 == 1).then(|| arguments.value()).transpose()?);
    let mut lines = Vec::new();
    while let Some(option) = arguments.option() {
        match &*option {
            "STATUS" => loaded.facts.status = Some(arguments.number()?),
            "TOOK" => loaded.facts.took = Some(Duration::from_millis(arguments.number()?)),
            "PX" => {
                let time =
                    Some(Duration::from_millis(arguments.number()?)).filter(|time| !time.is_zero());
                loaded.lifetime =
                    Some(time.ok_or_else(|| Refusal::new("`PX` needs a number above zero"))?);
            }
            "PROFILE" => cache = cache.profile(arguments.text()?)?,
            "HEADER" => {
                let line = arguments.text()?.split_once(':');
                let (name, value) =
                    line.ok_or_else(|| Refusal::new("write a HEADER as `Name: value`"))?;
                lines.push((name, value.as_bytes()));
            }
            _ => return Err(unknown_option(&option, "STATUS, TOOK, HEADER, PX, PROFILE")),
        }
    }
    loaded.facts.headers = Headers::for_cache(&cache.spec, lines);
    later(async move {
        let stored = cache.lessor.fill(lease, &key, loaded).await?.stored;
        Ok(Reply::Status(stored.map_or_else(NotStored::as_str, |()| "stored")))
    })
}

pub fn renew(mut call: Call) -> Outcome {
    let ((cache, key), lease) = (call.key()?, presented(&mut call)?);
    later(async move { Ok(cache.lessor.renew(lease, &key).await?.into()) })
}

/// Answers with a stand-in or fallback, if there is one.
pub fn fail(mut call: Call) -> Outcome {
    let ((cache, key), lease) = (call.key()?, presented(&mut call)?);
    later(async move { Ok(cache.lessor.give_up(lease, key).await?.into()) })
}

fn presented(call: &mut Call) -> Result<ClaimId, Refusal> {
    call.arguments
        .text()?
        .parse()
        .map_err(|_| Refusal::new("that is not a lease; send it as LARDER.LEASE gave it"))
}
