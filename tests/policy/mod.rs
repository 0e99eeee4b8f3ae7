//! Writing, loading and containing policies.

mod authoring;
mod reloading;
mod sandbox;
