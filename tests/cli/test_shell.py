"""`atlas shell` in a real terminal, whose screen an emulator keeps, and from a pipe."""

import time

import pexpect
import pyte
import pytest

from tests.support.clients import output, run
from tests.support.processes import ATLAS, environment

ROWS, COLUMNS = 24, 60


class Terminal:
    def __init__(self, *arguments, **variables):
        self.screen = pyte.Screen(COLUMNS, ROWS)
        self._stream = pyte.ByteStream(self.screen)
        program, *others = [*map(str, ATLAS), *arguments]
        variables = environment(TERM="xterm", PROMPT_TOOLKIT_NO_CPR="1", **variables)
        for name in ("COLUMNS", "LINES"):
            variables.pop(name, None)
        self.process = pexpect.spawn(program, others, env=variables, dimensions=(ROWS, COLUMNS))

    def shows(self, text):
        """Wait for the text, and give the screen's lines."""
        deadline = time.monotonic() + 30
        while text not in "\n".join(lines := [line.rstrip() for line in self.screen.display]).rstrip() + "$":
            assert time.monotonic() < deadline, "\n".join(lines)
            try:
                self._stream.feed(self.process.read_nonblocking(1 << 16, 0.2))
            except pexpect.TIMEOUT:
                continue
        return lines

    def types(self, keys, then):
        self.process.send(keys)
        return self.shows(then)


@pytest.fixture
def opened(url, graph, tmp_path):
    terminals = []

    def open_one():
        state = {"XDG_STATE_HOME": str(tmp_path), "PAGER": "sed s/^/paged:/"}
        terminals.append(Terminal("shell", "--url", url, "--graph", graph, **state))
        terminals[-1].shows("atlas>$")
        return terminals[-1]

    yield open_one
    for terminal in terminals:
        terminal.process.close(force=True)


def test_several_lines_completion_errors_and_history(opened):
    shell = opened()
    shell.types("PREFIX zoo: <http://example.org/zoo#>;\r", ";\natlas>$")
    shell.types('INSERT DATA { zoo:rex a owl:Thing ;\rzoo:nickname "T; rex" };\r', "2 statements inserted")
    shell.types("sele\t", "atlas> SELECT")
    shell.types(" * { ?who zoo:nick\t", "?who zoo:nickname")
    lines = shell.types(" ?name }\r\r", "(1 row")
    assert ["zoo:rex", '"T;', 'rex"'] in [line.split() for line in lines]
    shell.types("ASK { nope };\r", "line 1")
    shell.types("\\graphs\r", "statements in ")
    shell.shows("atlas>$")
    shell.process.sendeof()
    shell.process.expect(pexpect.EOF)
    assert shell.process.wait() == 0
    opened().types("\x1b[A\x1b[A", "atlas> ASK { nope };")


def test_a_table_fits_the_width_and_a_long_one_is_paged(opened):
    shell = opened()
    lines = shell.types(f"SELECT * {{ VALUES (?a ?b) {{ ('{'ab ' * 30}' 'end') }} }};\r", "(1 row")
    (head,) = [at for at, line in enumerate(lines) if line.split() == ["a", "b"]]
    assert lines[head + 2].endswith('"end"')
    shell.shows("atlas>$")
    shell.types(f"SELECT * {{ VALUES ?n {{ {' '.join(map(str, range(40)))} }} }};\r", "paged:(40 rows")


def test_a_script_runs_until_its_first_error(url, graph):
    script = (
        b"INSERT DATA { <a:s> skos:note 'x' };\nSELECT ?o\n{ ?s skos:note ?o }\n\nnonsense;\nCLEAR DEFAULT;\n"
    )
    done = run("shell", "--url", url, "--graph", graph, input=script)
    assert done.returncode == 1 and '"x"' in done.stdout
    assert output("query", "ASK { ?s ?p ?o }", "--url", url, "--graph", graph).split()[-1] == "true"


def test_a_shell_can_complete_the_commands():
    asked = {"_ATLAS_COMPLETE": "bash_complete", "COMP_WORDS": "atlas ex", "COMP_CWORD": "1"}
    assert output(**asked).split() == ["plain,export"]
