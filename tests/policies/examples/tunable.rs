//! A policy with settings.

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "review", returns = Json)]
pub struct Review {
    id: i64,
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    min_stars: u8,
    #[serde(with = "larder_sdk::settings::duration")]
    lifetime: Duration,
}

#[policy]
fn tunable(Settings { min_stars, lifetime }: Settings) -> Result<Policy, &'static str> {
    if min_stars > 5 {
        return Err("`min_stars` must be 5 or less");
    }
    let is_liked = move |review: &Json| review.get("stars") >= Some(min_stars);
    Ok(Policy::new().cache(Review::cache().expire_after_write(lifetime).cache_if(is_liked)))
}
