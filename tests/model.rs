//! Random operations on the engine, each checked against a plain map. With Redis they go to two nodes.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::support::*;

const SEEDS: std::ops::Range<u64> = 0..3;
const STEPS: usize = 700;
const LIFETIME: u64 = 600;
const TAGS: [&str; 2] = ["red", "blue"];

on_every_backend!(the_engine_behaves_as_a_plain_map);

async fn the_engine_behaves_as_a_plain_map(backend: Backend) {
    for seed in SEEDS {
        let world = World::on(
            Site::new(backend, &["lab"], "caches.plain.expire_after_write = '10m'").await,
        )
        .await;
        let mut nodes = vec![(Client::clone(&world), world.resp().await)];
        if backend == Backend::Redis {
            nodes.push((world.peer().await, world.resp_of_a_peer().await));
        }
        let mut run = Run {
            world,
            nodes,
            random: Rng::with_seed(seed),
            model: Model::default(),
            token: "0.0".to_owned(),
        };
        for step in 0..STEPS {
            print!("\nseed {seed}, step {step}: ");
            run.step().await;
        }
    }
}

/// A group and an id.
type Key = (u8, u8);

#[derive(Clone)]
struct Entry {
    value: Value,
    expires: u64,
    is_soft: bool,
}

#[derive(Default)]
struct Model {
    now: u64,
    versions: u64,
    entries: BTreeMap<Key, Entry>,
    leases: BTreeMap<Key, Lease>,
}

struct Lease {
    id: String,
    value: Value,
    is_overtaken: bool,
    /// A tag of the entry before it may also keep it out.
    has_seen_a_tag: bool,
}

impl Model {
    fn unexpired(&self, key: Key) -> Option<&Entry> {
        self.entries.get(&key).filter(|entry| self.now < entry.expires)
    }

    fn live(&self, key: Key) -> Option<Value> {
        self.unexpired(key).filter(|entry| !entry.is_soft).map(|entry| entry.value.clone())
    }

    fn store(&mut self, key: Key, value: Value, lifetime: u64) {
        self.invalidate(false, |other, _| other == key);
        self.entries.insert(key, Entry { value, expires: self.now + lifetime, is_soft: false });
    }

    fn invalidate(&mut self, is_soft: bool, covers: impl Fn(Key, &Value) -> bool) {
        self.entries.retain(|&key, entry| {
            entry.is_soft |= covers(key, &entry.value);
            is_soft || !covers(key, &entry.value)
        });
        self.leases
            .iter_mut()
            .for_each(|(&key, lease)| lease.is_overtaken |= covers(key, &lease.value));
    }
}

struct Run {
    world: World,
    nodes: Vec<(Client, Resp)>,
    random: Rng,
    model: Model,
    /// Of every change so far.
    token: String,
}

fn named((group, id): Key) -> String {
    format!("plain?group={group}&id={id}")
}

impl Run {
    async fn step(&mut self) {
        let (key, node) =
            ((self.random.u8(..2), self.random.u8(..3)), self.random.usize(..self.nodes.len()));
        self.model.versions += 1;
        let value = json!({"version": self.model.versions, "tags": [self.random.choice(TAGS)]});
        let client = self.nodes[node].0.with("larder-token", &self.token);
        let operation = self.random.u8(..12);
        print!("operation {operation} on {key:?} at node {node}");
        match operation {
            _ if operation < 6 && self.model.leases.contains_key(&key) => {
                self.fill(&client, key).await
            }
            0..3 => self.read(&client, key, value).await,
            3 => self.read_while_the_origin_fails(&client, key).await,
            4 | 5 => self.take_lease(&client, key, value).await,
            6 => {
                self.acknowledge(client.put(&named(key), value.to_string()).await);
                self.model.store(key, value, LIFETIME);
            }
            7 => self.write_if(node, key, value).await,
            8 | 9 => self.invalidate(&client, key).await,
            10 => {
                let wait = self.random.u64(..LIFETIME / 2);
                self.world.clock.advance(seconds(wait));
                self.model.now += wait;
            }
            _ => {
                let listed = client.look_at("/v1/caches/plain/keys").await["keys"].take();
                let keys = listed.as_array().unwrap().iter().map(|key| {
                    ["group", "id"].map(|part| key[part].as_u64().unwrap() as u8).into()
                });
                let live = self
                    .model
                    .entries
                    .keys()
                    .copied()
                    .filter(|&key| self.model.live(key).is_some());
                assert_eq!(BTreeSet::from_iter(keys), BTreeSet::from_iter(live));
            }
        }
    }

    fn acknowledge(&mut self, reply: Reply) {
        self.token = format!("{},{}", self.token, reply.header("larder-token").unwrap());
    }

    async fn read(&mut self, client: &Client, key: Key, value: Value) {
        self.world.origin.set(&named(key), value.to_string());
        let (reply, cached) = (client.get(&named(key)).await, self.model.live(key));
        assert_eq!(
            (reply.json(), reply.is_hit()),
            (cached.clone().unwrap_or(value.clone()), cached.is_some())
        );
        if cached.is_none() {
            self.model.store(key, value, LIFETIME);
        }
    }

    async fn read_while_the_origin_fails(&mut self, client: &Client, key: Key) {
        self.world.origin.set_status(&named(key), 500);
        let reply = client.get(&named(key)).await;
        assert_eq!(
            (reply.status == 200).then(|| reply.json()),
            self.model.unexpired(key).map(|entry| entry.value.clone())
        );
        // Past the longest pause for a failing origin, which the model does not have.
        self.world.clock.advance(seconds(10));
        self.model.now += 10;
    }

    async fn take_lease(&mut self, client: &Client, key: Key, value: Value) {
        let reply = client.lease(&named(key)).await;
        assert_eq!((reply.status == 200).then(|| reply.json()), self.model.live(key));
        if let Some(id) = reply.header("larder-lease") {
            self.model.leases.insert(
                key,
                Lease { id: id.to_owned(), value, is_overtaken: false, has_seen_a_tag: false },
            );
        }
    }

    async fn fill(&mut self, client: &Client, key: Key) {
        let Lease { id, value, is_overtaken, has_seen_a_tag } =
            self.model.leases.remove(&key).unwrap();
        let is_stored = client
            .with("larder-lease", &id)
            .put(&named(key), value.to_string())
            .await
            .json()["stored"]
            == true;
        assert!(is_stored != is_overtaken || !is_stored && has_seen_a_tag, "stored: {is_stored}");
        if is_stored {
            self.model.store(key, value, LIFETIME);
        }
    }

    /// The Redis protocol has no tokens, so a write over HTTP to the same partition supplies one.
    async fn write_if(&mut self, node: usize, key: Key, value: Value) {
        let (wants_live, lifetime) = (self.random.bool(), self.random.u64(1..2 * LIFETIME));
        let command = format!(
            "SET plain:{}:{} {value} EX {lifetime} {}",
            key.0,
            key.1,
            if wants_live { "XX" } else { "NX" }
        );
        let is_written = self.nodes[node].1.ask(&command).await == "OK";
        assert_eq!(is_written, self.model.live(key).is_some() == wants_live);
        if is_written {
            self.model.store(key, value, lifetime.min(LIFETIME));
        }
        self.acknowledge(self.nodes[0].0.delete(&named((key.0, 99))).await);
    }

    async fn invalidate(&mut self, client: &Client, key: Key) {
        let (is_soft, tag, kind) =
            (self.random.bool(), self.random.choice(TAGS).unwrap(), self.random.usize(..6));
        let mut target = [
            json!({"cache": "plain", "entry": {"group": key.0, "id": key.1}}),
            json!({"cache": "plain", "partition": {"group": key.0}, "matching": {"id": key.1}}),
            json!({"cache": "plain", "partition": {"group": key.0}}),
            json!({"tag": tag}),
            json!({"cache": "plain", "all": true}),
            json!({"cache": "source", "entry": {}}),
        ][kind]
            .take();
        target["soft"] = is_soft.into();
        print!(": {target}");
        self.acknowledge(client.post("/v1/invalidate", json!([target])).await);
        self.model.leases.values_mut().for_each(|lease| lease.has_seen_a_tag |= kind == 3);
        self.model.invalidate(is_soft, |other, value| match kind {
            0 | 1 => other == key,
            2 => other.0 == key.0,
            3 => value["tags"][0] == tag,
            _ => true,
        });
    }
}
