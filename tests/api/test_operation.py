"""Watching a network, and changing who is in it."""

import re

from prometheus_client.parser import text_string_to_metric_families

from atlas.server import api
from tests.support.served import served
from tests.support.waiting import wait_for

NUMBERS = "".join(f"<urn:s:{number}> <urn:p> {number} .\n" for number in range(200))


def test_status_and_metrics_agree(atlas):
    atlas.publish(NUMBERS)
    # The counts are of what each node has applied, and a query of everything waits for that.
    atlas.get("/query", query="SELECT (COUNT(*) AS ?n) { ?s ?p ?o }")
    status = atlas.get("/status").json
    assert {member["address"] for member in status["members"]} == {node.url[7:] for node in atlas.nodes}
    assert status["settings"]["replicas"] == 1
    assert "salt" not in status["settings"]
    families = text_string_to_metric_families(atlas.get("/metrics").text)
    samples = {
        (sample.name, *sample.labels.values()): sample.value for each in families for sample in each.samples
    }
    assert samples["atlas_entries",] == status["entries"] > 0
    assert samples["atlas_members", "alive"] == 3
    assert samples["atlas_http_request_seconds_count", "/publish", "200"] >= 1
    assert samples["atlas_peer_messages_total",] > 0


def test_the_description_matches_the_routes(atlas):
    paths = atlas.get("/openapi.json").json["paths"]
    declared = {re.sub(r":[^}]*", "", route.path) for module in api._MODULES for route in module.ROUTES}
    assert set(paths) == declared
    for path, operations in paths.items():
        allowed = atlas.send("OPTIONS", re.sub(r"\{\w+\}", "x", path)).ok().headers["Allow"]
        assert set(allowed.lower().split(", ")) == set(operations), path
        for operation in operations.values():
            in_path = {each["name"] for each in operation["parameters"] if each["in"] == "path"}
            assert in_path == set(re.findall(r"\{(\w+)\}", path))


def test_leave_evict_and_recover(tmp_path):
    def members():
        return len(atlas.get("/status").json["members"])

    with served(tmp_path, 4, shard_bits=4) as atlas:
        atlas.publish(NUMBERS)
        assert atlas.clients[3].post("/leave").ok().json == {"left": atlas.nodes[3].overlay.me.id.hex()}
        atlas.run(atlas.nodes[3].stop())
        wait_for(lambda: members() == 3)

        assert "no member" in atlas.post("/evict", id="not an id").problem(400)
        atlas.run(atlas.nodes[2].stop())
        dead = atlas.nodes[2].overlay.me.id.hex()
        wait_for(lambda: atlas.post("/evict", id=dead[:10]).status == 200)
        wait_for(lambda: members() == 2)

        atlas.run(atlas.nodes[1].stop())
        atlas.post("/recover").ok()
        wait_for(lambda: atlas.get("/status").json["settled"])
        assert len(atlas.rows("SELECT * { ?s ?p ?o }")) == 200
