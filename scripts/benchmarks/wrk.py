"""Driving an HTTP server with wrk."""

import http.client
import json
import subprocess
from dataclasses import dataclass
from pathlib import Path

from servers import LOAD_CORE, pinned

CONNECTIONS = 50
KEYS = 10_000


@dataclass(frozen=True)
class Run:
    requests: int
    per_second: float
    p99_ms: float


@dataclass(frozen=True)
class Contender:
    name: str
    port: int
    path: str  # Ends where the key's number goes.
    body: str | None = None  # Makes each request a PUT.

    def warm(self, value: str) -> None:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        for key in range(KEYS):
            connection.request("GET", f"{self.path}{key}")
            if connection.getresponse().read().decode() != value:
                raise SystemExit(f"{self.name} does not answer with the origin's value")
        connection.close()

    def measure(self, seconds: int, keys: int = KEYS) -> Run:
        script = str(Path(__file__).with_name("keys.lua"))
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "-s", script]
        command += [f"http://127.0.0.1:{self.port}", "--", self.path, str(keys)]
        command += [self.body] if self.body else []
        output = subprocess.run(pinned(LOAD_CORE, command), check=True, capture_output=True).stdout
        result = json.loads(output.splitlines()[-1])
        if result["errors"]:
            raise SystemExit(f"{self.name} failed {result['errors']} requests")
        return Run(result["requests"], result["requests"] / result["seconds"], result["p99_ms"])
