//! A database table, and a count that is derived from it.

use larder_sdk::prelude::*;

/// One row of the table. The cache is one partition, so it can be listed whole.
#[derive(Key)]
#[key(cache = "users", returns = Json, single_partition)]
pub struct User {
    pub id: String,
}

/// How many users have a role.
#[derive(Key)]
#[key(cache = "user-count", returns = Json)]
pub struct UserCount {
    pub role: String,
}

#[policy]
fn accounts() -> Policy {
    Policy::new()
        .cache(
            User::cache()
                .unique_index("email", |user| user.get("email"))
                .remember_absence(minutes(1)),
        )
        .cache(UserCount::cache().depends_on::<User>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_is_found_by_email_if_there_is_one() {
        let email = |user| accounts().rules::<User>().index_key("email", &user);
        assert_eq!(email(json!({"email": "a@example.org"})).as_deref(), Some("a@example.org"));
        assert_eq!(email(json!({"email": null})), None);
    }
}
