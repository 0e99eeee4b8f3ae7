//! Imports run one way, as docs/architecture.md says.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::support::*;

/// For some modules, their children from the top down. Those on one line do not import each other.
/// `*` stands for the rest, which may, but never in a circle.
const LAYERS: [(&str, &[&str]); 4] = [
    (
        "",
        &[
            "cli",
            "api",
            "engine",
            "config memory origin policy redis snapshot",
            "files telemetry tls",
            "model",
        ],
    ),
    (
        "engine",
        &[
            "fleet",
            "reload",
            "sync",
            "transaction",
            "catalog",
            "cache",
            "node",
            "read write",
            "load",
            "workers",
            "commit",
            "tiers",
            "shadow explain",
            "rules",
            "stats",
            "context",
            "supervisor",
        ],
    ),
    ("api::http", &["server", "connection", "router", "routes", "handlers", "route", "*"]),
    ("api::resp", &["connection", "commands", "handlers", "*"]),
];

/// By parent module, the children that each of its children imports. An import of one of the
/// parent's own items is the empty name.
type Imports = BTreeMap<String, BTreeMap<String, BTreeSet<String>>>;

#[test]
fn no_import_runs_upwards_or_in_a_circle() {
    let mut sources = BTreeMap::new();
    read_sources(&repository().join("runtime/src"), &[], &mut sources);
    assert!(sources.len() > 200);
    assert_eq!(violations(&sources), [""; 0]);
}

#[test]
fn an_import_that_does_is_found_however_it_is_written() {
    for (module, text, wanted) in [
        (
            "engine::tiers::a",
            "use crate::engine::{rules::Rules, load::{A, B}};",
            "tiers imports load",
        ),
        ("engine::tiers::a", "fn f(_: &crate::engine::Cache) {}", "tiers imports its parent"),
        ("engine::read::a", "use super::super::write::Writer;", "read imports write"),
        ("engine::tiers::a", "use super::b::B;", "a circle"),
        ("model::a", "use crate::redis::Table;", "model imports redis"),
    ] {
        let others =
            ["engine::load", "engine::rules", "engine::write", "redis"].map(|name| (name, ""));
        let files =
            [("engine::tiers::b", "use super::a::A;"), (module, text)].into_iter().chain(others);
        let sources = files
            .map(|(name, text)| (name.split("::").map(String::from).collect(), text.to_owned()));
        assert_contains(&violations(&sources.collect()).concat(), wanted);
    }
}

/// Leaves out tests, which may use any part.
fn read_sources(folder: &Path, module: &[String], sources: &mut BTreeMap<Vec<String>, String>) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let inner = match &*name {
            "tests" | "testing" | "lib" | "main" => continue,
            "mod" => module.to_vec(),
            _ => [module, &[name]].concat(),
        };
        if path.is_dir() {
            read_sources(&path, &inner, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = std::fs::read_to_string(path).unwrap();
            sources
                .insert(inner, text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned());
        }
    }
}

fn violations(sources: &BTreeMap<Vec<String>, String>) -> Vec<String> {
    let mut found = Vec::new();
    for (parent, children) in imports(sources) {
        let layers = LAYERS.iter().find(|(name, _)| *name == parent).map(|&(_, layers)| layers);
        for (child, imported) in &children {
            for other in imported {
                if layers.is_some_and(|layers| !is_above(layers, child, other)) {
                    let other = if other.is_empty() { "its parent" } else { other };
                    found.push(format!("in `{parent}`, {child} imports {other}"));
                }
            }
            let is_checked = LAYERS[1..].iter().any(|(name, _)| parent.starts_with(name));
            if is_checked && reachable(&children, child).contains(child) {
                found.push(format!("in `{parent}`, {child} is in a circle"));
            }
        }
    }
    found
}

fn is_above(layers: &[&str], one: &str, other: &str) -> bool {
    let line_of =
        |name| layers.iter().position(|line| line.split(' ').any(|listed| listed == name));
    let depth = |name| line_of(name).or(line_of("*"));
    !other.is_empty()
        && depth(one)
            .zip(depth(other))
            .is_some_and(|(one, other)| one < other || (one == other && layers[one] == "*"))
}

fn reachable<'a>(
    children: &'a BTreeMap<String, BTreeSet<String>>,
    from: &str,
) -> BTreeSet<&'a String> {
    let (mut reached, mut next) = (BTreeSet::new(), Vec::from_iter(&children[from]));
    while let Some(child) = next.pop() {
        if reached.insert(child) {
            next.extend(children.get(child).into_iter().flatten());
        }
    }
    reached
}

fn imports(sources: &BTreeMap<Vec<String>, String>) -> Imports {
    let mut imports = Imports::new();
    for (module, text) in sources {
        for path in paths_in(text) {
            let mut target = module.clone();
            for segment in path.split("::") {
                match segment {
                    "crate" => target.clear(),
                    "super" => _ = target.pop(),
                    _ => target.push(segment.to_owned()),
                }
            }
            let shared = module.iter().zip(&target).take_while(|(one, other)| one == other).count();
            let (Some(child), Some(other)) = (module.get(shared), target.get(shared)) else {
                continue;
            };
            let is_module = sources.keys().any(|known| known.starts_with(&target[..=shared]));
            let of_child =
                imports.entry(module[..shared].join("::")).or_default().entry(child.clone());
            of_child.or_default().insert(if is_module { other.clone() } else { String::new() });
        }
    }
    imports
}

/// Every path that begins with `crate` or `super`, with its braces multiplied out.
fn paths_in(text: &str) -> Vec<String> {
    let code = String::from_iter(
        text.lines()
            .filter(|line| !line.trim_start().starts_with("//"))
            .map(|line| format!("{line} ")),
    );
    let starts = code.match_indices("crate::").chain(code.match_indices("super::"));
    let mut paths = Vec::new();
    for (start, _) in starts.filter(|&(start, _)| !code[..start].ends_with("::")) {
        let (mut prefixes, mut path) = (Vec::new(), String::new());
        for character in code[start..].chars() {
            match (character, prefixes.last()) {
                ('{', _) if path.ends_with("::") => prefixes.push(path.clone()),
                (',' | '}', Some(prefix)) => {
                    paths.push(std::mem::replace(&mut path, String::clone(prefix)));
                    prefixes.truncate(prefixes.len() - usize::from(character == '}'));
                }
                (' ', Some(_)) => {}
                _ if character.is_alphanumeric() || "_:".contains(character) => {
                    path.push(character)
                }
                _ => break,
            }
        }
        paths.push(path);
    }
    paths.retain(|path| !path.ends_with("::"));
    paths
}
