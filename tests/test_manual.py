"""The README, the tutorial and other examples, pasted into a shell; and the links and paths in all pages."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.processes import ROOT, environment, free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.S | re.M)
# CI has done these two itself, to get here.
SETTING_UP = ("python3 -m venv", "make ")


@pytest.mark.parametrize(
    "page", ["README.md", *(f"docs/{name}.md" for name in ("tutorial", "search", "rdf12", "owl", "shacl"))]
)
def test_the_commands_work_and_print_what_is_shown(page, tmp_path):
    text = (ROOT / page).read_text("utf-8")
    ports = {port: str(free_port()) for port in ("7400", "7401", "7402")}
    text = re.sub("|".join(ports), lambda found: ports[found[0]], text)
    script, shown = ["set -e"], []
    for language, block in BLOCK.findall(text):
        if language == "text":
            shown.append(block)
        elif language == "python":
            script.append(f"python -c {shlex.quote(block)}")
        elif not block.startswith(SETTING_UP):
            assert " # " not in block, "zsh takes a pasted comment for arguments"
            script.append(block)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    address = f"127.0.0.1:{ports['7400']}"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    variables = environment(PATH=path, ATLAS_BIND=address, ATLAS_URL=address)
    with (tmp_path / "printed").open("w+") as printed:
        shell = subprocess.Popen(
            ["bash", "-c", "\n".join(script)],
            cwd=tmp_path,
            env=variables,
            stdout=printed,
            start_new_session=True,
        )
        try:
            assert shell.wait(120) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    output = (tmp_path / "printed").read_text()
    assert shown
    assert [block for block in shown if block not in output] == [], output


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_source_files_that_a_page_names_exist(page):
    text, missing = BLOCK.sub("", page.read_text("utf-8")), []
    for target, anchor in re.findall(r"\]\((?!http)([\w./-]*)(?:#([\w-]+))?\)", text):
        file = page.parent / target if target else page
        if not file.exists() or (anchor and anchor not in anchors(file)):
            missing.append(f"{target}#{anchor}")
    for name in re.findall(r"`(\w[\w/]*/\w+\.py)`", text):
        if not (ROOT / name).exists() and not (ROOT / "atlas" / name).exists():
            missing.append(name)
    assert missing == []
