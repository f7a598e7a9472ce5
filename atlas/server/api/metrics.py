"""A node's figures in Prometheus's text format."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric

from atlas.overlay.peers import Traffic
from atlas.server.requests.admission import Lanes

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_SECONDS = (0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)


class Metrics:
    def __init__(self, lanes: Lanes) -> None:
        self._lanes = lanes
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        requests = Histogram(
            "atlas_http_request_seconds",
            "HTTP requests by route and status; 499 means that the client left.",
            ("route", "status"),
            buckets=_SECONDS,
            registry=self._registry,
        )
        self._series = cache(requests.labels)

    def observe(self, route: str, status: int, seconds: float) -> None:
        self._series(route, status).observe(seconds)

    def render(self, status: Mapping[str, Any], traffic: Traffic) -> bytes:
        return generate_latest(self._registry) + generate_latest(_Now(status, traffic, self._lanes))


class _Now:
    """The figures that are read at each scrape."""

    def __init__(self, status: Mapping[str, Any], traffic: Traffic, lanes: Lanes) -> None:
        self._status = status
        self._traffic = traffic
        self._lanes = lanes

    def collect(self) -> Iterator[Metric]:
        for name, value in self._status.items():
            if isinstance(value, int | float):
                yield GaugeMetricFamily(f"atlas_{name}", f"`{name}` of /status.", float(value))
        for name, value in self._status["repair"].items():
            yield GaugeMetricFamily(f"atlas_repair_{name}", f"`repair.{name}` of /status.", value)
        log = self._status["log"]
        yield GaugeMetricFamily("atlas_log_ok", "Whether `log.state` of /status is ok.", log["state"] == "ok")
        for name in ("version", "oldest_version"):
            yield GaugeMetricFamily(f"atlas_log_{name}", f"`log.{name}` of /status.", log[name])
        own = next(member for member in self._status["members"] if member["id"] == self._status["id"])
        yield GaugeMetricFamily("atlas_damaged", "This node's damaged shards.", own["damaged"])
        yield GaugeMetricFamily("atlas_disk_bytes", "The size of this node's store.", own["disk_bytes"])
        members = GaugeMetricFamily("atlas_members", "Nodes of the network.", labels=["state"])
        alive = sum(member["alive"] for member in self._status["members"])
        members.add_metric(["alive"], alive)
        members.add_metric(["silent"], len(self._status["members"]) - alive)
        yield members
        work = GaugeMetricFamily("atlas_work", "Requests running or waiting in each lane.", labels=["lane"])
        for name, lane in vars(self._lanes).items():
            work.add_metric([name], lane.occupants)
        yield work
        yield CounterMetricFamily("atlas_peer_messages", "Messages with other nodes.", self._traffic.messages)
        yield CounterMetricFamily("atlas_peer_bytes", "Their size.", self._traffic.bytes)
