"""nginx and HAProxy, each set up as a cache in front of one origin."""

import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from servers import SERVER_CORE, free_port, pinned, running, scratch

NGINX = """
daemon off;
worker_processes 1;
worker_rlimit_nofile 16384;
pid nginx.pid;
events {{ worker_connections 1024; }}
http {{
    access_log off;
    keepalive_requests 1000000000;
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    uwsgi_temp_path temp;
    scgi_temp_path temp;
    {settings}
    server {{
        listen 127.0.0.1:{port};
        location / {{ {location} }}
        location = /status {{ stub_status; }}
    }}
}}
"""

HAPROXY = """
global
    nbthread 1
    maxconn 1024
defaults
    mode http
    timeout connect 5s
    timeout client 1h
    timeout server 1h
cache all
    total-max-size 256
    max-age 3600
listen cached
    bind 127.0.0.1:{port}
    http-request cache-use all
    http-response cache-store all
    server origin 127.0.0.1:{origin}
"""


@dataclass(frozen=True)
class Peer:
    port: int
    process: int


@contextmanager
def nginx(settings: str, location: str) -> Iterator[Peer]:
    with scratch() as folder:
        port = free_port()
        config = NGINX.format(port=port, settings=settings, location=location)
        (folder / "nginx.conf").write_text(config)
        command = ["nginx", "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]
        with running(pinned(SERVER_CORE, command), port, folder) as server:
            yield Peer(port, server.pid)


@contextmanager
def fixed_origin(body: str) -> Iterator[int]:
    with nginx("default_type application/json;", f"expires 1h; return 200 '{body}';") as server:
        yield server.port


@contextmanager
def no_request_reaches(origin: int) -> Iterator[None]:
    """Shows that every request in the block was a hit."""

    def requests() -> int:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{origin}/status") as status:
            return int(status.read().splitlines()[2].split()[2])

    before = requests()
    yield
    if (misses := requests() - before - 1) > 0:
        raise SystemExit(f"{misses} requests were no hits")


@contextmanager
def nginx_cache(origin: int, open_files: int) -> Iterator[Peer]:
    """It keeps every entry's file open."""
    settings = f"proxy_cache_path cache keys_zone=all:16m inactive=1h; open_file_cache max={open_files} inactive=1h; open_file_cache_valid 1h;"
    location = f"proxy_pass http://127.0.0.1:{origin}; proxy_cache all; proxy_cache_valid 1h;"
    with nginx(settings, location) as server:
        yield server


@contextmanager
def haproxy_cache(origin: int) -> Iterator[Peer]:
    with scratch() as folder:
        port = free_port()
        (folder / "haproxy.cfg").write_text(HAPROXY.format(port=port, origin=origin))
        with running(pinned(SERVER_CORE, ["haproxy", "-f", "haproxy.cfg"]), port, folder) as server:
            yield Peer(port, server.pid)
