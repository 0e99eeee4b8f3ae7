//! A news site: rules that look at the time, the origin's headers, the load and the previous value.

use larder_sdk::prelude::*;

/// An article, which has a `version` and a `section`.
#[derive(Clone, Key)]
#[key(cache = "article", returns = Json)]
pub struct Article {
    pub id: i64,
}

/// One page of a section's headlines.
#[derive(Clone, Key)]
#[key(cache = "headlines", returns = Json)]
pub struct Headlines {
    #[key(partition)]
    pub section: String,
    pub page: Option<i64>,
}

/// An access token, which has its own `expires_at` in Unix seconds.
#[derive(Clone, Key)]
#[key(cache = "token", returns = Json)]
pub struct Token {
    pub id: String,
}

/// A report, which may be slow to make.
#[derive(Clone, Key)]
#[key(cache = "report", returns = Json)]
pub struct Report {
    pub id: Uuid,
}

/// The way between two places, which is the same in both directions.
#[derive(Clone, Key)]
#[key(cache = "route", returns = Json)]
pub struct Route {
    pub from: String,
    pub to: String,
}

#[policy]
fn news() -> Policy {
    Policy::new()
        .cache(articles())
        .cache(headlines())
        .cache(tokens())
        .cache(reports())
        .cache(routes())
}

fn articles() -> Cache<Article> {
    let version = |article: &Json| article.get::<f64>("version");
    Article::cache()
        .expire_after_write(minutes(10))
        .decide(|new| new.cache_control().decision())
        .rewrite(|_, article| article.without("author_email"))
        .compare(move |new, old| {
            let versions = version(new.value).zip(version(&old.value));
            Decision::keep_previous_if(versions.is_some_and(|(new, old)| new < old))
        })
        .invalidates(|_, article| article.get::<String>("section").map(Headlines::partition))
        .profile("latest", |rules| rules.refresh_if(|_, entry| entry.age > seconds(5)))
}

fn headlines() -> Cache<Headlines> {
    Headlines::cache()
        .expire_after_write(minutes(1))
        .normalize_key(|key| Headlines { page: key.page.or(Some(1)), ..key })
        .compare(|new, old| {
            let has_items = |list: &Json| list.is_array() && !list.is_empty();
            Decision::keep_previous_if(
                new.value.is_array() && new.value.is_empty() && has_items(&old.value),
            )
        })
        .compare(|new, old| {
            let is_unchanged = new.cause == Cause::Refresh && *new.value == old.value;
            Decision::store()
                .expire_after(is_unchanged.then(|| old.lifetime.saturating_mul(2).min(hours(1))))
        })
}

fn tokens() -> Cache<Token> {
    Token::cache().decide(|new| match new.value.get::<f64>("expires_at") {
        Some(end) => Decision::store().expire_at(Time::from_unix_seconds(end as u64)).never_stale(),
        None => Decision::skip(),
    })
}

fn reports() -> Cache<Report> {
    Report::cache().decide(|new| match new.took {
        Some(took) => Decision::store_if(took >= millis(100)).cost(took.as_millis() as u64),
        None => Decision::store(),
    })
}

fn routes() -> Cache<Route> {
    Route::cache().normalize_key(|Route { from, to }| {
        if from <= to { Route { from, to } } else { Route { from: to, to: from } }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const ARTICLE: Article = Article { id: 7 };

    fn sport() -> Headlines {
        Headlines { section: "sport".into(), page: None }
    }

    #[test]
    fn an_article_lives_as_its_origin_says() {
        let under = |text| {
            articles()
                .judge(&ARTICLE, json!({}), Facts::load().with_header("Cache-Control", text))
                .decision
        };
        assert_eq!(under("max-age=30"), Decision::store().expire_after(seconds(30)));
        assert_eq!(under("public"), Decision::store());
        assert_eq!(under("no-store"), Decision::skip());
    }

    #[test]
    fn an_article_loses_its_authors_email() {
        let judged = articles().judge(
            &ARTICLE,
            json!({"title": "Rain", "author_email": "a@example.org"}),
            Facts::write(),
        );
        assert_eq!(judged.value, json!({"title": "Rain"}));
    }

    #[test]
    fn a_lower_version_does_not_replace_a_higher() {
        for (version, action) in
            [(1, Action::KeepPrevious), (2, Action::Store), (10, Action::Store)]
        {
            let previous = Previous::new(json!({"version": 2}), minutes(10));
            let judged = articles().judge_against(
                &ARTICLE,
                json!({"version": version}),
                Facts::write(),
                previous,
            );
            assert_eq!(judged.decision.action, action);
        }
    }

    #[test]
    fn a_change_invalidates_the_old_section_and_the_new() {
        let targets = articles()
            .targets_of(&ARTICLE, &[json!({"section": "sport"}), json!({"section": "arts"})]);
        assert_eq!(
            targets,
            [Headlines::partition("sport").into(), Headlines::partition("arts").into()]
        );
    }

    #[test]
    fn a_reader_can_ask_for_the_latest() {
        let (articles, hit) = (articles(), Hit::aged(seconds(6)));
        assert_eq!(articles.refresh_on(&ARTICLE, &json!({}), hit), Refresh::No);
        assert_eq!(
            articles.with_profile("latest").refresh_on(&ARTICLE, &json!({}), hit),
            Refresh::InForeground
        );
    }

    #[test]
    fn no_page_is_the_first() {
        assert_eq!(headlines().key_of(&sport()).unwrap().page, Some(1));
    }

    #[test]
    fn headlines_are_not_emptied_and_last_longer_while_they_do_not_change() {
        let after = |new, lifetime| {
            headlines()
                .judge_against(
                    &sport(),
                    new,
                    Facts::refresh(),
                    Previous::new(json!(["a"]), lifetime),
                )
                .decision
        };
        assert_eq!(after(json!([]), minutes(4)), Decision::keep_previous());
        assert_eq!(after(json!(["b"]), minutes(4)), Decision::store());
        assert_eq!(after(json!(["a"]), minutes(4)).lifetime, Some(minutes(8)));
        assert_eq!(after(json!(["a"]), minutes(32)).lifetime, Some(hours(1)));
    }

    #[test]
    fn a_token_expires_when_it_says() {
        let of = |token| tokens().judge(&Token { id: "t".into() }, token, Facts::load()).decision;
        assert_eq!(of(json!({"expires_at": 90})).deadline, Some(Time::from_unix_seconds(90)));
        assert_eq!(of(json!({})), Decision::skip());
    }

    #[test]
    fn only_a_slow_report_is_stored_and_it_costs_its_time() {
        let after = |took| {
            reports()
                .judge(&Report { id: Uuid(1) }, json!({}), Facts::load().taking(millis(took)))
                .decision
        };
        assert_eq!(after(99).action, Action::Skip);
        assert_eq!(after(100), Decision::store().cost(100));
    }

    #[test]
    fn a_route_is_one_key_in_both_directions() {
        let key = routes().key_of(&Route { from: "rome".into(), to: "oslo".into() }).unwrap();
        assert_eq!((&*key.from, &*key.to), ("oslo", "rome"));
    }
}
