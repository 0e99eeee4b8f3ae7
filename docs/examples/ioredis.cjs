// Read-through and a lease with ioredis. Run `larder serve --demo --resp-listen 7379` first.
// @ts-check

const { Redis } = require("ioredis");

const larder = new Redis(process.argv[2] ?? "redis://127.0.0.1:7379");
// Like BLPOP, LARDER.LEASE may wait, and holds up the replies behind it. So it has its own connection.
const leases = larder.duplicate();

/**
 * Of all the callers that miss at once, one loads. The others wait for its value.
 * @param {string} key
 * @param {() => Promise<string>} load
 * @returns {Promise<string | null>}
 */
async function getOrLoad(key, load) {
  const [cached, lease] = /** @type {(string | null)[]} */ (await leases.call("LARDER.LEASE", key));
  if (lease === null) return cached;
  const value = await load().catch(async (error) => {
    await larder.call("LARDER.FAIL", key, lease);
    throw error;
  });
  await larder.call("LARDER.FILL", key, lease, value);
  return value;
}

/** @returns {Promise<string>} */
async function countSales() {
  console.log("loading");
  return "42 sold";
}

/** @returns {Promise<void>} */
async function main() {
  // `song` has an origin, so a plain GET reads through.
  console.log(await larder.get("song:7"));

  // `kv` has none, so this program loads, and only once for both callers.
  await larder.del("kv:sales");
  console.log(await Promise.all([getOrLoad("kv:sales", countSales), getOrLoad("kv:sales", countSales)]));
}

main().finally(() => Promise.all([larder.quit(), leases.quit()]));
