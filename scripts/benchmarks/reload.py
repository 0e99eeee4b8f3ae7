"""The time from dropping a module into the folder to its serving."""

import hashlib
import time
from statistics import median

from servers import larder, new_version, verdict

TARGET_MS = 500
DROPS = 20


def run() -> None:
    times: list[float] = []
    with larder(examples=False) as node:
        for version in range(DROPS):
            module = new_version("music", version)
            digest = hashlib.sha256(module).hexdigest().encode()
            began = time.perf_counter()
            node.install("music", module)
            while digest not in node.ok("GET", "/v1/policies"):
                time.sleep(0.002)
            node.ok("PUT", "/v1/caches/song/entry?id=7", "{}")
            times.append((time.perf_counter() - began) * 1000)
    print(f"music.wasm, compiled afresh {DROPS} times: median {median(times):.0f} ms, ", end="")
    print(f"worst {max(times):.0f} ms", end="")
    print(f"  target {TARGET_MS} ms: {verdict(max(times) <= TARGET_MS)}")
