"""Python's cache libraries, set up with nothing but a URL."""

import asyncio
import itertools
import sys
from urllib.parse import urlsplit

import aiocache
import cachelib
import django
import flask
import flask_caching
import redis
from django.conf import settings
from django.core.cache import caches
from django.http import HttpResponse
from django.test import RequestFactory
from django.views.decorators.cache import cache_page
from dogpile.cache import make_region
from dogpile.cache.api import NO_VALUE

URL = sys.argv[1]
HOST, PORT = urlsplit(URL).hostname, urlsplit(URL).port
calls = itertools.count()


def same(found, expected):
    assert found == expected, f"{found!r} is not {expected!r}"


def redis_py():
    client = redis.from_url(URL)
    same(client.pipeline().set("a", 1, ex=60).incr("a").ttl("a").getdel("a").execute(), [True, 2, 60, b"2"])

    def double(pipe):
        value = int(pipe.get("n"))
        if next(tries) == 0:
            client.set("n", 5)
        pipe.multi()
        pipe.set("n", value * 2)

    tries = itertools.count()
    client.set("n", 1)
    client.transaction(double, "n")
    same(client.get("n"), b"10")
    client.mset({b"\xff": 1, "a?b=c": 2})
    same(sorted(client.scan_iter()), [b"a?b=c", b"n", b"\xff"])
    client.flushdb()
    same(client.dbsize(), 0)


def any_django(alias):
    cache = caches[alias]
    cache.set("user 1", {"name": "Ann"}, 60)
    same((cache.get("user 1"), cache.add("user 1", 0), cache.add("n", 1)), ({"name": "Ann"}, False, True))
    same((cache.incr("n", 5), cache.decr("n"), cache.get_or_set("lazy", lambda: 3)), (6, 5, 3))
    cache.set_many({"a": 1, "b": [2]}, 60)
    same(cache.get_many(["a", "b", "c"]), {"a": 1, "b": [2]})
    same((cache.touch("a", 5), cache.touch("a", None), cache.touch("c")), (True, True, False))
    cache.delete_many(["a", "b"])
    same((cache.has_key("a"), cache.delete("n"), cache.delete("n")), (False, True, False))
    view = cache_page(60, cache=alias)(lambda _request: HttpResponse(next(calls)))
    page = view(RequestFactory().get("/")).content
    same(view(RequestFactory().get("/")).content, page)
    cache.clear()
    assert cache.get("user 1") is None and view(RequestFactory().get("/")).content != page


def djangos_own():
    any_django("default")


def django_redis():
    any_django("other")
    cache = caches["other"]
    cache.set_many({"x.1": 1, "x.2": 2, "y": 3}, 60)
    same(sorted(cache.keys("x.*")), ["x.1", "x.2"])
    same((cache.ttl("y"), cache.persist("y"), cache.ttl("y")), (60, True, None))
    same((cache.delete_pattern("x.*"), list(cache.iter_keys("[xy]*"))), (2, ["y"]))


def any_cachelib(cache, counters):
    same((cache.set("a", [1]), cache.add("a", 2), cache.add("b", 2, 60)), (True, False, True))
    cache.set_many({"c": 3, "d": 4})
    same((cache.get_many("a", "c", "z"), bool(cache.has("d"))), ([[1], 3, None], True))
    same((counters.inc("n", 3), counters.dec("n")), (3, 2))
    same(cache.delete_many("c", "d"), ["c", "d"])
    cache.clear()
    same(cache.get("a"), None)


def plain_cachelib():
    cache = cachelib.RedisCache(HOST, PORT)
    any_cachelib(cache, cache)


def with_flask():
    app = flask.Flask(__name__)
    cache = flask_caching.Cache(app, config={"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": URL})
    app.route("/")(cache.cached(60)(lambda: str(next(calls))))
    same(app.test_client().get("/").text, app.test_client().get("/").text)
    with app.app_context():
        remembered = cache.memoize(60)(lambda _argument: next(calls))
        first = remembered(1)
        same(remembered(1), first)
        cache.delete_memoized(remembered)
        assert remembered(1) != first
        any_cachelib(cache, cache.cache)


async def with_aiocache():
    cache = aiocache.Cache.from_url(URL)
    await cache.multi_set([("a", 1), ("b", [2])], ttl=60)
    await cache.add("c", "x")
    await cache.set("d", 4, namespace="own")
    same(await cache.multi_get(["a", "b", "z"]), [1, [2], None])
    same((await cache.increment("a", 2), await cache.expire("a", 0), await cache.exists("c")), (3, True, True))
    await cache.clear(namespace="own")
    same((await cache.get("d", namespace="own"), await cache.delete("c")), (None, 1))

    async def count(_argument):
        return next(calls)

    remembered = aiocache.cached(ttl=60, cache=aiocache.Cache.REDIS, endpoint=HOST, port=PORT)(count)
    same(await remembered(1), await remembered(1))
    await cache.clear()
    same(await cache.get("a"), None)


def run_aiocache():
    asyncio.run(with_aiocache())


def dogpile_cache():
    region = make_region().configure("dogpile.cache.redis", arguments={"url": URL, "redis_expiration_time": 60})
    region.set_multi({"a": 1, "b": 2})
    region.delete_multi(["b"])
    same((region.get_multi(["a", "b"]), region.get_or_create("a", list)), ([1, NO_VALUE], 1))
    remembered = region.cache_on_arguments()(lambda _argument: next(calls))
    first = remembered(1)
    same(remembered(1), first)
    remembered.invalidate(1)
    assert remembered(1) != first


settings.configure(
    ALLOWED_HOSTS=["testserver"],
    CACHES={
        "default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL},
        "other": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": URL},
    },
)
django.setup()
for check in (redis_py, djangos_own, django_redis, plain_cachelib, with_flask, run_aiocache, dogpile_cache):
    redis.from_url(URL).flushdb()
    check()
    print(check.__name__, "works")
