"""nginx and Varnish, each set up as a cache in front of one origin."""

from collections.abc import Iterator
from contextlib import contextmanager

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
    }}
}}
"""


@contextmanager
def nginx(settings: str, location: str) -> Iterator[int]:
    with scratch() as folder:
        port = free_port()
        config = NGINX.format(port=port, settings=settings, location=location)
        (folder / "nginx.conf").write_text(config)
        command = ["nginx", "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]
        with running(pinned(SERVER_CORE, command), port, folder):
            yield port


@contextmanager
def fixed_origin(body: str) -> Iterator[int]:
    with nginx("default_type application/json;", f"return 200 '{body}';") as port:
        yield port


@contextmanager
def nginx_cache(origin: int, tuning: str = "") -> Iterator[int]:
    settings = f"proxy_cache_path cache keys_zone=all:16m inactive=1h; {tuning}"
    location = f"proxy_pass http://127.0.0.1:{origin}; proxy_cache all; proxy_cache_valid 1h;"
    with nginx(settings, location) as port:
        yield port


@contextmanager
def varnish(origin: int) -> Iterator[int]:
    with scratch() as folder:
        port = free_port()
        command = ["varnishd", "-F", "-n", str(folder / "work"), "-T", "none", "-t", "3600"]
        command += ["-a", f"127.0.0.1:{port}", "-b", f"127.0.0.1:{origin}", "-s", "malloc,256m"]
        with running(pinned(SERVER_CORE, command), port, folder):
            yield port
