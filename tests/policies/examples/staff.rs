//! A table with tenants, a filtered index, and a dependent that a miss clears.

use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "staff", returns = Json)]
pub struct Staff {
    #[key(partition)]
    role: String,
    id: String,
}

#[derive(Key)]
#[key(cache = "headcount", returns = Json)]
pub struct Headcount;

fn email_unless_retired(person: &Json) -> Option<String> {
    person.get("email").filter(|_| person.get::<String>("name").as_deref() != Some("retired"))
}

#[policy]
fn policy() -> Policy {
    let staff =
        Staff::cache().unique_index("email", email_unless_retired).remember_absence(minutes(1));
    Policy::new()
        .cache(staff.clear_dependents_on_miss())
        .cache(Headcount::cache().depends_on::<Staff>())
}
