"""A Django site in one file. One invalidation clears its sidebar for every user.

Serve with `resp_default_cache = "kv"` and `django.wasm`, then: python django_site.py redis://127.0.0.1:7379
"""

import sys

import django
import redis
from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.template import engines
from django.test import Client
from django.urls import path

URL = sys.argv[1]
settings.configure(
    ALLOWED_HOSTS=["testserver"],
    ROOT_URLCONF=__name__,
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}],
    CACHES={"default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL}},
)
django.setup()

PAGE = "{% load cache %}{% cache 600 sidebar user %}{{ user }}: {{ offers|length }} on sale{% endcache %}"
offers = ["tea"]


def home(_request: HttpRequest, user: str) -> HttpResponse:
    return HttpResponse(engines["django"].from_string(PAGE).render({"user": user, "offers": offers}))


urlpatterns = [path("<user>", home)]


def visit() -> None:
    for user in ("ann", "bob"):
        print(Client().get(f"/{user}").text)


visit()
offers.append("jam")
visit()
redis.from_url(URL).execute_command("LARDER.INVALIDATE", "PARTITION", "fragment:sidebar")
visit()
