"""Who may do what."""

import logging
from base64 import b64encode

import pytest

from atlas.errors import CannotStart, Overloaded
from atlas.server.api.access import GUESS_BURST, GuessLimiter
from atlas.server.requests.owners import hash_secret
from tests.support.served import key_file, served
from tests.support.waiting import wait_for

ONE = "<urn:s> <urn:p> <urn:o> ."
INSERT, DELETE = f"INSERT DATA {{ {ONE} }}", f"DELETE DATA {{ {ONE} }}"
OPERATOR_ROUTES = [
    ("GET", "/dump"),
    ("GET", "/queries"),
    ("DELETE", "/queries/1"),
    *(("POST", f"/{name}") for name in ("restore", "leave", "evict", "recover", "compact", "verify")),
]


@pytest.fixture
def guarded(tmp_path):
    (tmp_path / "publishers").write_text("\ufeff# the lab\r\n\r\n  writer  \r\n", newline="")
    (tmp_path / "readers").write_text("reader")
    lists = {name: tmp_path / name for name in ("publishers", "readers")}
    with served(tmp_path, key_file=key_file(tmp_path), **lists) as running:
        yield running


def test_a_statement_is_guarded_through_every_node(atlas):
    first, second, third = atlas.clients
    first.using("ann").update(INSERT)
    second.using("bo").update(INSERT)
    for stranger in (third, third.using("cy")):
        stranger.post("/update", DELETE).problem(403)
    assert third.using("ann").update(DELETE)["still_claimed"] == 1
    assert atlas.ask("ASK { ?s ?p ?o }")
    assert first.using(atlas.nodes[0].network_key).update(DELETE)["removed"] == 1
    assert not atlas.ask("ASK { ?s ?p ?o }")


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_basic_and_bearer_carry_the_same_secret(atlas, encoding):
    atlas.post("/update", INSERT, {"Authorization": "bearer clé: 1".encode()}).ok()
    basic = {"Authorization": "Basic " + b64encode("anyone:clé: 1".encode(encoding)).decode()}
    assert atlas.post("/update", DELETE, basic).json["removed"] == 1


@pytest.mark.parametrize("header", ["Basic !", "Digest x", "just-the-secret"])
def test_credentials_that_cannot_be_read_never_publish_unguarded(atlas, header):
    atlas.post("/publish", ONE, {"Authorization": header}).problem(401)


def test_owners_are_salted_scrypt_and_never_change():
    # From `openssl kdf -keylen 8 ... SCRYPT`.
    assert hash_secret("secret", b"salt") == 0x05FFAEBCCA41770A
    assert hash_secret("secret", b"other salt") != hash_secret("secret", b"salt")


def test_a_secret_is_neither_stored_nor_logged(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with served(tmp_path) as atlas:
        atlas.using("open sesame").update(INSERT)
        refusal = atlas.using("open barley").post("/update", DELETE)
        files = [atlas.get("/dump").body, refusal.body, caplog.text.encode()]
    files += [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(b"open sesame" in data or b"open barley" in data for data in files)


def test_lists(guarded):
    reader, writer = guarded.using("reader"), guarded.using("writer")
    for stranger in (guarded, guarded.using("guess"), guarded.using("# the lab")):
        for path in ("/query?query=ASK+%7B%7D", "/sparql", "/store?default", "/status", "/metrics"):
            stranger.get(path).problem(401)
        assert "Basic" in stranger.post("/publish", ONE).headers["WWW-Authenticate"]
    assert all(guarded.get(path).status == 200 for path in ("/health", "/ready", "/openapi.json", "/"))
    writes = [
        ("POST", "/publish", ONE, {}),
        ("POST", "/update", INSERT, {}),
        ("POST", "/sparql", INSERT, {"Content-Type": "application/sparql-update"}),
        ("POST", "/sparql", "update=CLEAR+NAMED", {"Content-Type": "application/x-www-form-urlencoded"}),
        ("PUT", "/store?default", ONE, {}),
    ]
    for request in writes:
        reader.send(*request).problem(403)
    assert not reader.ask("ASK { ?s ?p ?o }")
    for request in writes:
        writer.send(*request).ok()
    assert writer.ask("ASK { ?s ?p ?o }")
    for method, path in OPERATOR_ROUTES:
        guarded.send(method, path).problem(401)
        assert "network key" in writer.send(method, path).problem(403)


def test_an_edited_list_takes_effect(guarded, tmp_path):
    guarded.using("reader").ask("ASK {}")
    (tmp_path / "readers").write_text("successor\n")
    wait_for(lambda: guarded.using("reader").get("/status").status == 401)
    assert guarded.using("successor").ask("ASK {}")


def test_a_missing_list_stops_the_start(tmp_path):
    with (
        pytest.raises(CannotStart, match=r"--readers .*absent"),
        served(tmp_path, readers=tmp_path / "absent"),
    ):
        pass


def test_guessing_is_braked_while_known_callers_go_on(guarded):
    writer = guarded.using("writer")
    writer.update(INSERT)
    replies = (guarded.using(f"guess {number}").post("/update", DELETE) for number in range(2_000))
    braked = next(reply for reply in replies if reply.status != 401)
    assert "secrets" in braked.problem(503)
    assert braked.headers["Retry-After"]
    assert writer.update(DELETE)["removed"] == 1


def test_the_brake_is_for_each_address_and_wears_off():
    brake = GuessLimiter()
    for number in range(GUESS_BURST):
        brake.attempt("first", bytes([number]), now=0)
    with pytest.raises(Overloaded):
        brake.attempt("first", b"one more", now=0)
    brake.attempt("second", b"one more", now=0)
    brake.attempt("first", b"one more", now=1)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Host": "127.0.0.1.other.example"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"},
    ],
    ids=str,
)
def test_other_sites_can_neither_read_nor_write(atlas, headers):
    for reply in (atlas.post("/update", INSERT, headers), atlas.get("/store", headers)):
        reply.problem(403)
        assert "Access-Control-Allow-Origin" not in reply.headers
    assert not atlas.ask("ASK { ?s ?p ?o }")


@pytest.mark.parametrize(
    "host", ["localhost:7400", "[::1]:7400", "atlas-1", "atlas.default.svc", "app.example"]
)
def test_names_that_no_outsider_can_have_are_served(atlas, host):
    atlas.post("/query", "ASK {}", {"Host": host, "Origin": f"http://{host}"}).ok()


def test_an_answer_cannot_run_scripts_in_a_browser(atlas):
    headers = atlas.get("/store", {"Accept": "application/rdf+xml"}).headers
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert headers["X-Content-Type-Options"] == "nosniff"
