"""The SDK and `atlas watch`, against nodes in processes of their own."""

import subprocess

import atlas
from tests.support.processes import ATLAS, Cluster, environment

QUERY = "select M from {M}&<urn:cores>{N} where N >= 16"


def told(change):
    return change.kind, sorted(str(row.M) for row in change.rows)


def test_the_sdk_and_the_command_go_on_at_another_node(tmp_path):
    with Cluster(tmp_path, 3, "--shard-bits", "3") as cluster, atlas.connect(cluster.urls[1]) as writer:
        writer.update("INSERT DATA { <urn:a> <urn:cores> 16 }")
        urls = [flag for url in cluster.urls for flag in ("--url", url)]
        command = [*ATLAS, "watch", *urls, QUERY]
        with (
            atlas.connect(cluster.urls) as store,
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment()) as watch,
        ):
            try:
                changes = store.subscribe(QUERY)
                assert told(next(changes)) == ("snapshot", ["urn:a"])
                assert [watch.stdout.readline() for _ in range(2)] == ["\t?M\n", "+\t<urn:a>\n"]
                writer.update("INSERT DATA { <urn:b> <urn:cores> 32 }")
                assert told(next(changes)) == ("added", ["urn:b"])
                assert watch.stdout.readline() == "+\t<urn:b>\n"

                cluster.nodes[0].kill()
                writer.update(
                    "DELETE DATA { <urn:a> <urn:cores> 16 }; INSERT DATA { <urn:c> <urn:cores> 64 }"
                )
                assert sorted(told(next(changes)) for _ in range(2)) == [
                    ("added", ["urn:c"]),
                    ("removed", ["urn:a"]),
                ]
                assert sorted(watch.stdout.readline() for _ in range(2)) == ["+\t<urn:c>\n", "-\t<urn:a>\n"]
            finally:
                watch.kill()
