//! One cache for each shape of key and kind of result.

use larder_sdk::prelude::*;

/// One song.
#[derive(Key)]
#[key(cache = "song", returns = Json)]
pub struct SongKey {
    pub id: i64,
}

/// A key with no parts: the cache holds one value.
#[derive(Key)]
#[key(cache = "app-settings", returns = Json)]
pub struct AppSettings;

/// A listing of artists. Null is a value of its own: "no filter" differs from any filter.
#[derive(Key)]
#[key(cache = "artists", returns = Json)]
pub struct Artists {
    pub filter: Option<String>,
    pub sort: Option<String>,
}

/// One page about an artist. An artist's pages can be invalidated together, or by locale.
#[derive(Key)]
#[key(cache = "artist-pages", returns = Json)]
pub struct ArtistPage {
    #[key(partition)]
    pub artist: i64,
    pub page: i64,
    #[key(matchable, normalize = str::to_lowercase)]
    pub locale: String,
}

/// One page of the newest videos.
#[derive(Key)]
#[key(cache = "new-videos", returns = Json, single_partition)]
pub struct NewVideos {
    pub page: i64,
}

/// Whether an account follows an artist.
#[derive(Key)]
#[key(cache = "follow", returns = bool)]
pub struct Follow {
    #[key(partition)]
    pub artist: i64,
    pub account: i64,
}

/// What an account thinks of a song.
#[derive(Key)]
#[key(cache = "reaction", returns = enum Reaction)]
pub struct ReactionKey {
    #[key(partition)]
    pub song: i64,
    pub account: i64,
}

#[derive(Choice, Clone, Copy, Debug, PartialEq)]
pub enum Reaction {
    Like,
    Dislike,
    None,
}

#[policy]
fn music() -> Policy {
    Policy::new()
        .cache(SongKey::cache().expire_after_write(minutes(10)).cache_if(is_stable))
        .cache(AppSettings::cache())
        .cache(Artists::cache())
        .cache(ArtistPage::cache())
        .cache(NewVideos::cache())
        .cache(Follow::cache())
        .cache(ReactionKey::cache())
}

fn is_stable(song: &Json) -> bool {
    song.get("stable") != Some(false)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_song_marked_unstable_is_kept_out() {
        let stores = |song| music().rules::<SongKey>().stores(&SongKey { id: 7 }, &song);
        assert!(stores(json!({"stable": true})));
        assert!(stores(json!({"title": "Blue"})));
        assert!(stores(json!([])));
        assert!(!stores(json!({"stable": false})));
    }

    #[test]
    fn locales_are_lower_cased() {
        let page = ArtistPage { artist: 3, page: 0, locale: "EN".into() };
        assert_eq!(page.normalized().unwrap().locale, "en");
    }
}
