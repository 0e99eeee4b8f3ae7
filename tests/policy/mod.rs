//! Writing, loading and containing policies.

mod authoring;
mod deciding;
mod news;
mod reloading;
mod sandbox;
