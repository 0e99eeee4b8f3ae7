//! Caches that never keep a shopper waiting.

use larder_sdk::prelude::*;

/// The card that shows a product in a list, or null if it has none.
#[derive(Key)]
#[key(cache = "product-card", returns = Json, single_partition)]
pub struct ProductCard {
    pub id: String,
}

/// A price, which carries its own `max_age_ms` and `tags`.
#[derive(Key)]
#[key(cache = "price", returns = Json)]
pub struct Price {
    pub sku: String,
}

#[policy]
fn shop() -> Policy {
    let cards = ProductCard::cache()
        .load_in_background(|card| json!({"id": card.id, "placeholder": true}))
        // A predicate would also keep an absence out, and a missing card would stay a placeholder.
        .decide(|new| Decision::store_if(!new.value.is_null()));
    let prices = Price::cache()
        .refresh_in_background_if(|price, entry| max_age(price).is_some_and(|max| entry.age > max))
        .tags(|_, price| price.get("tags").unwrap_or_default());
    Policy::new().cache(cards).cache(prices)
}

fn max_age(price: &Json) -> Option<Duration> {
    price.get("max_age_ms").map(millis)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_card_shows_a_placeholder_and_null_is_not_stored() {
        let (shop, key) = (shop(), ProductCard { id: "mug".into() });
        let cards = shop.rules::<ProductCard>();
        assert_eq!(cards.fallback_for(&key, None), Some(json!({"id": "mug", "placeholder": true})));
        assert_eq!(cards.judge(&key, json!(null), Facts::load()).decision.action, Action::Skip);
    }

    #[test]
    fn a_price_follows_its_own_age_and_tags() {
        let (shop, key) = (shop(), Price { sku: "mug".into() });
        let prices = shop.rules::<Price>();
        let price = json!({"max_age_ms": 500, "tags": ["brand:4"]});
        assert_eq!(prices.refresh_at(&key, &price, millis(500)), Refresh::No);
        assert_eq!(prices.refresh_at(&key, &price, millis(501)), Refresh::InBackground);
        assert_eq!(prices.refresh_at(&key, &json!({}), days(9)), Refresh::No);
        assert_eq!(prices.tags_of(&key, &price), ["brand:4"]);
    }
}
