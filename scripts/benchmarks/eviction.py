"""Hit ratios on access traces, against the best of LRU, ARC, S3-FIFO and LIRS as libCacheSim runs them."""

import subprocess
import sys
from pathlib import Path

from figure import Figure
from replay import read_trace, simulated_hit_ratio
from servers import REPOSITORY, scratch

PEERS = ("LRU", "ARC", "S3FIFO", "LIRS")
TOOLS = REPOSITORY / "target/bench-tools"
SIMULATE = """
import sys, libcachesim as sim
for name in sys.argv[3:]:
    trace = sim.TraceReader(sys.argv[1], sim.TraceType.PLAIN_TXT_TRACE, sim.ReaderInitParam(ignore_obj_size=True))
    print(1 - getattr(sim, name)(int(sys.argv[2])).process_trace(trace)[0])
"""


def trace_and_size(text: str) -> tuple[Path, int]:
    path, _, entries = text.rpartition(":")
    return Path(path), int(entries)


def install_simulator() -> None:
    if not TOOLS.exists():
        subprocess.run([sys.executable, "-m", "venv", TOOLS], check=True)
    install = [str(TOOLS / "bin/pip"), "install", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*install, "libcachesim==0.3.5"], check=True)


def compare(name: str, keys: list[int], entries: int) -> Figure:
    with scratch() as folder:
        (folder / "trace").write_text("".join(f"{key}\n" for key in keys))
        command = [str(TOOLS / "bin/python"), "-c", SIMULATE, "trace", str(entries), *PEERS]
        output = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    theirs = [100 * float(ratio) for ratio in output.split()]
    ours = 100 * simulated_hit_ratio(keys, entries)
    peers = ", ".join(f"{peer} {ratio:.1f}%" for peer, ratio in zip(PEERS, theirs, strict=True))
    print(f"{name}, {entries:,} entries: Larder {ours:.1f}%, {peers}")
    return Figure(f"Points behind the best on {name}, at {entries:,} entries", max(theirs) - ours, 2, is_ceiling=True)


def run(traces: list[tuple[Path, int]]) -> list[Figure]:
    install_simulator()
    figures = [compare(path.stem, read_trace(path), entries) for path, entries in traces]
    return [*figures, compare("a loop of 1,011 keys", list(range(1011)) * 500, 1000)]
