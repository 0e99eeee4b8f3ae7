// Node.js's cache libraries, set up with nothing but a URL. The second argument is the folder that they are installed in.
const { deepStrictEqual: same } = require("node:assert");
const [url, folder] = process.argv.slice(2);
const installed = require("node:module").createRequire(`${folder}/`);
const { createClient } = installed("redis");
const { Keyv } = installed("keyv");
const KeyvRedis = installed("@keyv/redis").default;

const checks = {
  async "node-redis"() {
    const client = await createClient({ url }).connect();
    same(await client.multi().set("a", "1", { EX: 60 }).incrBy("a", 2).ttl("a").exec(), ["OK", 3, 60]);
    same([await client.set("a", "9", { NX: true }), await client.getEx("a", { type: "PERSIST" })], [null, "3"]);
    await client.mSet({ b: "1", c: "2" });
    same([await client.mGet(["b", "z"]), await client.keys("[bz]")], [["1", null], ["b"]]);
    await client.flushDb();
    same(await client.dbSize(), 0);
    await client.close();
  },

  async ioredis() {
    const client = new (installed("ioredis"))(url);
    await client.watch("n");
    same(await client.multi().incr("n").pexpire("n", 60000).exec(), [[null, 1], [null, 1]]);
    await client.watch("n");
    await client.decr("n");
    same(await client.multi().del("n").exec(), null);
    same((await client.scanStream({ match: "n*" }).toArray()).flat(), ["n"]);
    await client.flushall();
    await client.quit();
  },

  async keyv() {
    const keyv = new Keyv(new KeyvRedis(url), { throwOnErrors: true });
    await keyv.set("a", { name: "Ann" }, 60000);
    await keyv.setMany([{ key: "b", value: 2, ttl: 60000 }, { key: "c", value: 3 }]);
    same(await keyv.get(["a", "b", "z"]), [{ name: "Ann" }, 2, undefined]);
    same([await keyv.deleteMany(["b"]), await keyv.hasMany(["b", "c"])], [true, [false, true]]);
    const keys = [];
    for await (const [key] of keyv.iterator()) keys.push(key);
    same(keys.sort(), ["a", "c"]);
    await keyv.clear();
    same(await keyv.has("a"), false);
    await keyv.disconnect();
  },

  async "cache-manager"() {
    const cache = installed("cache-manager").createCache({ stores: [new Keyv(new KeyvRedis(url))] });
    let calls = 0;
    const remembered = () => cache.wrap("count", () => ++calls, 60000);
    same([await remembered(), await remembered()], [1, 1]);
    await cache.mset([{ key: "a", value: 1 }, { key: "b", value: 2 }]);
    await cache.mdel(["b"]);
    same(await cache.mget(["a", "b"]), [1, undefined]);
    await cache.clear();
    same(await remembered(), 2);
    await cache.disconnect();
  },

  async "connect-redis"() {
    const client = await createClient({ url }).connect();
    const store = new (installed("connect-redis").RedisStore)({ client });
    const session = { cookie: {}, user: "ann" };
    await Promise.all(["one", "two"].map((id) => store.set(id, session)));
    await store.touch("one", session);
    await store.destroy("two");
    same([await store.get("one"), await store.ids(), await store.length()], [session, ["one"], 1]);
    await store.clear();
    same(await store.all(), []);
    await client.close();
  },
};

(async () => {
  for (const [name, check] of Object.entries(checks)) {
    await check();
    console.log(name, "works");
  }
})();
