//! The committer alone.

use super::reach::Reach;
use super::step::{Dependents, Step};
use crate::engine::testing::{Rig, cached_text, key};
use crate::model::Overrides;

#[tokio::test]
async fn a_change_clears_the_dependents_unless_it_keeps_them() {
    let rig = Rig::new();
    let [users, counts] =
        ["users", "user-count"].map(|cache| rig.tiers(cache, &Overrides::default()));
    rig.committer.replace_reach(Reach::new([users.clone(), counts.clone()].into_iter()), || ());
    rig.write(&counts, "admin", "1").await.unwrap();
    for (dependents, wanted) in [(Dependents::Keep, Some("1")), (Dependents::Clear, None)] {
        rig.committer.commit(vec![Step::drop_entry(&users, key("1"))], dependents).await.unwrap();
        assert_eq!(cached_text(&counts, "admin").as_deref(), wanted);
    }
}

#[tokio::test]
async fn a_change_to_a_layout_that_has_ended_clears_its_successor() {
    let rig = Rig::new();
    let [old, new] = [(); 2].map(|()| rig.tiers("users", &Overrides::default()));
    rig.committer.replace_reach(Reach::new([new.clone()].into_iter()), || ());
    rig.write(&new, "1", "{}").await.unwrap();
    rig.write(&old, "2", "{}").await.unwrap();
    assert_eq!(cached_text(&new, "1"), None);
}
