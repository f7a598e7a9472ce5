"""What was written against the release works unchanged. The release itself says what that is."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.processes import ROOT, NodeProcess
from tests.upgrade.release import released_node, run_program

FLAGS = ("--replicas", 2, "--keys", 7, "--shard-bits", 4, "--numeric-domain", "0:100", "--repair-after", 30)


@pytest.fixture(scope="module")
def urls(release, tmp_path_factory):
    """Of a released node, and of one of today's."""
    folder = tmp_path_factory.mktemp("nodes")
    nodes = [released_node(release, folder / "earlier", *FLAGS), NodeProcess(folder / "later", *FLAGS)]
    try:
        yield [node.wait_started().url for node in [each.launch() for each in nodes]]
    finally:
        for node in nodes:
            node.kill()


def side_by_side(program, sources, urls):
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda source, url: run_program(source, program, url), sources, urls))


def test_a_program_is_told_the_same_with_either_sdk(release, urls):
    expected, upgraded = side_by_side("use_node.py", [release, ROOT], urls)
    assert upgraded == expected
    assert run_program(release, "use_node.py", urls[1]) == expected


def test_nothing_public_has_gone(release, urls):
    earlier, later = (set(text.splitlines()) for text in side_by_side("list_names.py", [release, ROOT], urls))
    assert {"atlas.Store.query(text)", "atlas node --join", "post /update", "status.settled: bool"} <= earlier
    assert sorted(earlier - later) == []
