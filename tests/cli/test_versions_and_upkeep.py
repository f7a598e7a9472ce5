"""`--at`, `atlas compact`, `atlas verify`, and what `atlas status` says of the log and of damage."""

import json

from tests.support.clients import output, run
from tests.support.served import served


def test_at_reads_the_version_that_an_update_made(url, graph):
    here = ("--url", url, "--graph", graph)
    inserting = 'INSERT DATA { <a:s> <a:p> <a:o> ; <http://schema.org/name> "Then" }'
    old = json.loads(output("update", inserting, "-o", "json", *here))["version"]
    output("update", "CLEAR DEFAULT", *here)
    assert output("query", "SELECT ?o { ?s <a:p> ?o }", "--at", old, *here) == "?o\n<a:o>\n"
    assert output("paths", "a:s", "a:o", "--at", old, *here).startswith("Then -[a:p]-> a:o\n")
    assert "no version" in run("dump", "-", "--at", old + 1000, "--url", url).stderr


def test_verify_fails_while_damage_remains(tmp_path):
    with served(tmp_path) as atlas:
        here = ("--url", atlas.url)
        atlas.publish("".join(f"<a:s{n}> <a:p> {n} .\n" for n in range(5_000)))
        assert output("compact", *here).startswith("Compacted 1 node")
        assert output("verify", *here).endswith("no damage.\n")
        files = (file for file in (tmp_path / "node-0" / "data").rglob("*") if file.is_file())
        with (largest := max(files, key=lambda file: file.stat().st_size)).open("r+b") as file:
            file.seek(largest.stat().st_size // 2)
            file.write(b"damage")
        done, shown = run("verify", *here), output("status", *here)
        assert done.returncode == 1 and "damage remains" in done.stderr
        assert "DAMAGED" in shown and "Log: ok, on 1 node; version" in shown
        metrics = atlas.get("/metrics").text
        assert "\natlas_log_ok 1.0" in metrics and "\natlas_damaged 0.0" not in metrics
