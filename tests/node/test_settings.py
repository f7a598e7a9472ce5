from pathlib import Path

import pytest

from atlas.errors import BadInput, CannotStart
from atlas.limits import Limits
from atlas.overlay.address import Address
from atlas.overlay.keyfile import new_key, read_key, write_key
from atlas.server.settings import NodeSettings

FILE = Path("file")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Node-1.Example:80", ("node-1.example", 80)),
        (" 127.0.0.1 ", ("127.0.0.1", 7400)),
        ("[::1]:7401", ("::1", 7401)),
        ("http://localhost:7402/", ("localhost", 7402)),
    ],
)
def test_addresses_are_read_as_people_write_them(text, expected):
    assert Address.parse(text) == expected
    assert Address.parse(str(Address(*expected))) == expected


@pytest.mark.parametrize(
    "text", ["", "7400", ":7400", "host:", "host:70000", "host:port", "::1", "a b", "a:1/b"]
)
def test_what_is_no_address_is_refused(text):
    with pytest.raises(BadInput, match="HOST:PORT"):
        Address.parse(text)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"bind": "0.0.0.0"}, "--key-file"),
        ({"bind": "node.example:7400", "open": True}, "--key-file"),
        ({"bind": "[::]:7400", "key_file": FILE}, "--publishers FILE, or --open"),
        ({"bind": "0.0.0.0", "key_file": FILE, "open": True}, "--advertise"),
        ({"open": True, "publishers": FILE}, "give one of them"),
        ({"tls_key": FILE}, "--tls-cert"),
        ({"join": ("localhost:0",)}, "real port"),
        ({"replicas": 0}, "--replicas is 0"),
        ({"keys": 5}, "3 or 7"),
        ({"shard_bits": 20}, "--shard-bits is 20"),
        ({"numeric_domain": (5.0, 1.0)}, "--numeric-domain is 5:1"),
        ({"repair_after": float("nan")}, "--repair-after is nan"),
        ({"limits": Limits(max_nesting=0)}, "--max-nesting is 0"),
    ],
)
def test_unsafe_and_impossible_settings_are_refused(settings, named):
    with pytest.raises(CannotStart, match=named):
        NodeSettings(FILE, **settings).check()


@pytest.mark.parametrize("choice", [{"open": True}, {"publishers": FILE}])
def test_a_guarded_node_may_bind_every_interface(choice):
    settings = NodeSettings(FILE, bind="0.0.0.0:7500", advertise="node.example", key_file=FILE, **choice)
    settings.check()
    assert settings.advertised(7500) == ("node.example", 7500)


def test_a_key_file_is_private_and_never_replaced(tmp_path):
    write_key(path := tmp_path / "network.key")
    key = read_key(path)
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(BadInput, match="exists"):
        write_key(path)
    assert read_key(path) == key


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_editor_does_not_change_the_key(tmp_path, encoding):
    (path := tmp_path / "key").write_bytes(f"{(key := new_key())}\r\n\r\n".encode(encoding))
    assert read_key(path) == key


@pytest.mark.parametrize("content", [b"", b"password", b"\x80" * 40, b"a" * 40 + b"\n" + b"b" * 40])
def test_what_is_no_key_is_refused(tmp_path, content):
    (path := tmp_path / "key").write_bytes(content)
    with pytest.raises(BadInput, match="atlas keygen"):
        read_key(path)
