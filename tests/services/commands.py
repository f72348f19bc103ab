"""`onebit serve` and `onebit ingest` as child processes, and plain HTTP calls to them."""

import http.client
import os
import sys
from typing import NamedTuple
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

from tests.services.processes import Process, free_port


class Answer(NamedTuple):
    status: int
    text: str
    headers: http.client.HTTPMessage


def call(url, body=None, headers=None, *, tls=None, timeout=40):
    """GET the URL, or POST a body to it."""
    parts = urlsplit(url)
    if parts.scheme == "https":
        connection = http.client.HTTPSConnection(parts.netloc, timeout=timeout, context=tls)
    else:
        connection = http.client.HTTPConnection(parts.netloc, timeout=timeout)
    try:
        connection.request("GET" if body is None else "POST", parts.path, body, headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.read().decode(), response.headers)
    finally:
        connection.close()


def metric(url, name, **labels):
    """The sum of a metric's samples that have these labels."""
    return sum(
        sample.value
        for family in text_string_to_metric_families(call(f"{url}/metrics").text)
        for sample in family.samples
        if sample.name == name and labels.items() <= sample.labels.items()
    )


class _Service(Process):
    def __init__(self, words, folder, *, env=None, **options):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        own = {key: value for key, value in os.environ.items() if not key.startswith("ONEBIT_")}
        super().__init__(
            [sys.executable, "-m", "onebit", *words, self.port],
            folder / f"{words[0]}-{self.port}.log",
            env=own | {"OPENBLAS_NUM_THREADS": "1"} | (env or {}),
            **options,
        )


class Gateway(_Service):
    def __init__(self, folder, store, *flags, **options):
        super().__init__(["serve", "--store", store, *flags, "--port"], folder, **options)

    def ready(self):
        return "listening on" in self.output()

    def post(self, body, **options):
        return call(f"{self.url}/v1/reports", body, **options)


class Ingester(_Service):
    """Its consumer group is named after its topic."""

    def __init__(self, folder, store, hosts, topic, *flags, **options):
        words = ["ingest", "--store", store, "--kafka", hosts, "--kafka-topic", topic]
        words += ["--group", topic, "--session-timeout", "4s", *flags, "--health-port"]
        super().__init__(words, folder, **options)

    def ready(self):
        return "counting" in self.output()
