"""The origin's time that a policy's costs save, when a tenth of the keys are a hundred times as slow to load."""

import json
import random
import subprocess
import uuid
from pathlib import Path

from figure import Figure
from replay import read_trace
from servers import PROGRAM, REPOSITORY, scratch

# `report` stores nothing that is quicker than this, and takes a load's time as its cost.
QUICK_MS = 100
SLOW_MS = 100 * QUICK_MS


def origin_seconds(keys: list[int], slow: set[int], module: str, cache: str, entries: int) -> float:
    part = "id" if cache == "report" else "key"
    with scratch() as folder:
        with (folder / "trace").open("w") as trace:
            for ms, key in enumerate(keys):
                line = {"ms": ms, "cache": cache, "key": {part: str(uuid.UUID(int=key))}}
                load = {"op": "load", "value": 1, "took_ms": SLOW_MS if key in slow else QUICK_MS}
                print(json.dumps(line | {"op": "miss"}), json.dumps(line | load), sep="\n", file=trace)
        command = [PROGRAM, "policy", "simulate", str(REPOSITORY / f"policies/{module}.wasm"), "--json"]
        command += ["--trace", "trace", "--entries", str(entries)]
        result = json.loads(subprocess.check_output(command, cwd=folder))[0]
    print(f"{cache}: {result['hit_ratio']:.1%} hits, {result['origin_seconds']:,.0f} s of the origin's time")
    return float(result["origin_seconds"])


def run(trace: Path, entries: int) -> list[Figure]:
    keys = read_trace(trace)
    distinct = sorted(set(keys))
    slow = set(random.Random(1).sample(distinct, len(distinct) // 10))
    without = origin_seconds(keys, slow, "kv", "kv", entries)
    with_costs = origin_seconds(keys, slow, "news", "report", entries)
    measure = f"Share of the origin's time that costs save, at {entries:,} entries"
    return [Figure(measure, 1 - with_costs / without, 0.2)]
