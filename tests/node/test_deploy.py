"""The command lines in deploy/, run as processes. Only paths and addresses are changed, to local ones."""

import asyncio
import http.client
import json
import os
import re
import shlex
import shutil
import ssl
import subprocess
import tomllib
from contextlib import closing
from pathlib import Path

import pytest
import yaml

import atlas
from atlas.cli.node import node as node_command
from atlas.overlay.keyfile import write_key
from atlas.server import process
from tests.support.clients import output
from tests.support.processes import ATLAS, ROOT, environment, free_port, get_json
from tests.support.waiting import wait_for

DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
IMAGE_VARIABLES = dict(re.findall(r"^ENV (ATLAS_\w+)=(\S+)$", DOCKERFILE, re.MULTILINE))


def instruction(name):
    return json.loads(re.search(rf"^{name} .*?(\[.*\])$", DOCKERFILE, re.MULTILINE)[1])


class Machine:
    """Stands in for a container host: an `atlas` on the path, the secrets, and a port for each name."""

    def __init__(self, folder, monkeypatch):
        self.folder = folder
        self.addresses = {}
        self.processes = {}
        self._monkeypatch = monkeypatch
        (folder / "atlas").write_text(f'#!/bin/sh\nexec {shlex.join(ATLAS)} "$@"\n')
        (folder / "atlas").chmod(0o755)
        (folder / "publishers").write_text("a publisher's secret\n")
        write_key(folder / "network.key")

    def address(self, name):
        return self.addresses.setdefault(name, f"127.0.0.1:{free_port()}")

    def run(self, command, variables, paths):
        for theirs, ours in paths.items():
            command = [word.replace(theirs, str(self.folder / ours)) for word in command]
        name = variables["ATLAS_ADVERTISE"]
        self._check_as_written(command, variables)
        local = {
            "ATLAS_DATA": str(self.folder / name),
            "ATLAS_BIND": self.address(name),
            "ATLAS_ADVERTISE": self.address(name),
            "ATLAS_JOIN": ",".join(
                map(self.address, filter(None, variables.get("ATLAS_JOIN", "").split(",")))
            ),
            "PATH": f"{self.folder}{os.pathsep}{os.environ['PATH']}",
        }
        self.processes[name] = (command, environment(**variables | local), None)
        self._launch(name)

    def expect_one_network(self, probe="/ready"):
        def formed():
            for name, (_, _, running) in self.processes.items():
                # As each supervisor would, when a seed was too slow to start.
                if running.poll() is not None:
                    assert "the seed" in (error := running.stderr.read().splitlines()[-1]), error
                    self._launch(name)
            statuses = [get_json(f"http://{self.address(name)}/status") or {} for name in self.processes]
            return all(s.get("settled") and len(s["members"]) == len(statuses) for s in statuses)

        wait_for(formed, 120)
        for name in self.processes:
            wait_for(lambda name=name: get_json(f"http://{self.address(name)}{probe}"))

    def stop(self):
        for _, _, running in self.processes.values():
            running.terminate()
        for _, _, running in self.processes.values():
            running.communicate(timeout=60)
        return [running.returncode for _, _, running in self.processes.values()]

    def _launch(self, name):
        command, variables, _ = self.processes[name]
        running = subprocess.Popen(command, env=variables, stderr=subprocess.PIPE, text=True)
        self.processes[name] = (command, variables, running)

    def _check_as_written(self, command, variables):
        """With its real addresses the command must pass the checks for a node that others can reach."""
        words = " ".join(command).split()
        with self._monkeypatch.context() as patch:
            patch.setattr(process, "run", (made := []).append)
            for name, value in variables.items():
                patch.setenv(name, value)
            node_command.main(words[words.index("node") + 1 :], standalone_mode=False)
        assert not made[0].bind_address.is_loopback
        made[0].check()


@pytest.fixture
def machine(tmp_path, monkeypatch):
    made = Machine(tmp_path, monkeypatch)
    yield made
    for _, _, running in made.processes.values():
        running.kill()
        running.wait()


def test_the_image_is_built_from_all_that_the_wheel_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    wheel = project["tool"]["hatch"]["build"]["targets"]["wheel"]
    needed = ["pyproject.toml", project["project"]["readme"], *wheel["packages"], *wheel["force-include"]]
    copied = " ".join(re.findall(r"^COPY ([^-].*) /source/\w*$", DOCKERFILE, re.MULTILINE)).split()
    sent = re.findall(r"^!(.*)$", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert {Path(path).parts[0] for path in needed} == set(copied) == set(sent)


def test_compose_and_the_image_s_health_check(machine):
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    paths = {f"/run/secrets/{name}": Path(secret["file"]).name for name, secret in compose["secrets"].items()}
    assert sum("build" in service for service in compose["services"].values()) == 1
    for service in compose["services"].values():
        assert (service["restart"], service["pull_policy"]) == ("unless-stopped", "never")
        variables = {k: re.sub(r"\$\{FIRST_JOIN-.*\}", "", v) for k, v in service["environment"].items()}
        machine.run(instruction("ENTRYPOINT") + service["command"], IMAGE_VARIABLES | variables, paths)
    machine.expect_one_network()
    check = [
        word.replace("127.0.0.1:7400", machine.address("atlas-2")) for word in instruction("HEALTHCHECK")
    ]
    check[0] = ATLAS[0]
    proxied = environment(http_proxy=f"http://127.0.0.1:{free_port()}", no_proxy="", NO_PROXY="")
    assert subprocess.run(check, env=proxied).returncode == 0
    assert machine.stop() == [0, 0, 0]
    assert subprocess.run(check, capture_output=True).returncode == 1


def test_the_stateful_set(machine):
    *_, stateful_set = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    (container,) = stateful_set["spec"]["template"]["spec"]["containers"]
    for number in range(stateful_set["spec"]["replicas"]):
        variables = {"POD": f"{stateful_set['metadata']['name']}-{number}", "FOUNDER": "atlas-0"}
        variables["NAMESPACE"] = "default"
        for entry in container["env"]:
            value = variables[entry["name"]] if "valueFrom" in entry else entry["value"]
            variables[entry["name"]] = re.sub(
                r"\$\((\w+)\)", lambda name, known=variables: known[name[1]], value
            )
        assert variables["ATLAS_ADVERTISE"] == f"{variables['POD']}.{stateful_set['spec']['serviceName']}"
        machine.run(container["command"], IMAGE_VARIABLES | variables, {"/run/atlas": "."})
    for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
        machine.expect_one_network(container[probe]["httpGet"]["path"])
    assert "settled=true" in container["readinessProbe"]["httpGet"]["path"]
    for host, status in (
        ("atlas.default", 200),
        ("atlas-1.atlas-peers.default", 200),
        ("atlas.example", 403),
    ):
        with closing(http.client.HTTPConnection(machine.address("atlas-1.atlas-peers"))) as connection:
            connection.request("GET", "/status", headers={"Host": f"{host}:7400"})
            assert connection.getresponse().status == status
    pod = stateful_set["spec"]["template"]["spec"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert (
        0
        < int(container["lifecycle"]["preStop"]["exec"]["command"][1])
        < pod["terminationGracePeriodSeconds"]
    )
    assert machine.stop() == [0, 0, 0]


def test_the_systemd_unit(machine):
    unit = re.findall(r"^(\w+)=(.*)$", (DEPLOY / "atlas.service").read_text(), re.MULTILINE)
    variables = dict(value.split("=") for name, value in unit if name == "Environment")
    paths = {"/opt/atlas/bin": ".", "%S": "state"}
    credentials = [value.split(":")[0] for name, value in unit if name == "LoadCredential"]
    paths |= {f"%d/{credential}": credential for credential in credentials}
    machine.run(shlex.split(dict(unit)["ExecStart"]), variables | {"ATLAS_ADVERTISE": "db1.example"}, paths)
    _, *waiting = shlex.split(dict(unit)["ExecStartPost"])
    assert "settled" in output(*waiting, ATLAS_URL=machine.address("db1.example"))
    assert machine.stop() == [0]


@pytest.mark.skipif(not shutil.which("openssl"), reason="the recipe needs openssl")
async def test_the_manual_s_certificates_pass_strict_checks_through_the_systemd_drop_in(start, tmp_path):
    recipe = re.search(
        r"### Certificates.*?```sh\n(.*?)```", (ROOT / "docs/operations.md").read_text(), re.DOTALL
    )
    subprocess.run(["sh", "-ec", recipe[1]], cwd=tmp_path, check=True, capture_output=True)
    drop_in = (DEPLOY / "atlas-tls.conf").read_text()
    credentials = dict(re.findall(r"^LoadCredential=(.*):/etc/atlas/(.*)$", drop_in, re.MULTILINE))
    files = {
        setting.lower(): tmp_path / credentials[name]
        for setting, name in re.findall(r"^Environment=ATLAS_(\w+)=%d/(.*)$", drop_in, re.MULTILINE)
    }
    founder = await start("a", shard_bits=2, **files)
    joiner = await start("b", founder, **files)
    with atlas.connect(joiner.url, tls_ca=files["tls_ca"]) as store:
        store._transport.nodes.tls.verify_flags |= ssl.VERIFY_X509_STRICT  # the default from Python 3.13
        assert len((await asyncio.to_thread(store.status))["members"]) == 2
    with (
        atlas.connect(joiner.url) as store,
        pytest.raises(atlas.Unreachable, match="Certificates in docs/op"),
    ):
        await asyncio.to_thread(store.status)


def test_the_manual_lists_every_flag_of_a_node():
    pages = "".join((ROOT / "docs" / name).read_text() for name in ("operations.md", "http.md"))
    listed = re.findall(r"^\| `(--[\w-]+)", pages, re.MULTILINE)
    assert sorted(listed) == sorted(option.opts[0] for option in node_command.params)
