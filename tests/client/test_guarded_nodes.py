"""Clients of a node with TLS and a publishers list."""

import pytest
import trustme

import atlas
from tests.support.clients import output
from tests.support.processes import NodeProcess


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    """The node's URL, and the certificate of its authority."""
    folder, authority = tmp_path_factory.mktemp("guarded"), trustme.CA()
    authority.cert_pem.write_to_path(ca := folder / "ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own := folder / "own")
    (listed := folder / "publishers").write_text("żółw\n", "utf-8")
    node = NodeProcess(
        folder / "node", "--tls-cert", own, "--tls-key", own, "--tls-ca", ca, "--publishers", listed
    )
    try:
        yield "https://" + node.start().address, ca
    finally:
        node.kill()


def test_the_certificate_is_checked(guarded, connect):
    url, ca = guarded
    with connect(url) as store, pytest.raises(atlas.Unreachable, match="not trusted"):
        store.status()
    with connect(url, tls_ca=ca, secret="żółw") as store:
        assert store.publish("<a:s> <a:p> 1 .").statements == 1
        assert store.query("ASK { <a:s> <a:p> 1 }")


def test_the_command_line_takes_the_authority(guarded):
    url, ca = guarded
    assert "1 of 1 alive" in output("status", "--url", url, "--tls-ca", ca)


def test_a_refusal_is_heard_in_the_middle_of_an_upload(guarded, connect, tmp_path):
    url, ca = guarded
    (large := tmp_path / "large.nt").write_bytes(b"<a:s> <a:p> <a:o> .\n" * 1_000_000)
    with connect(url, tls_ca=ca, secret="a guess") as store:
        with pytest.raises(atlas.Unauthorized, match="publishers"):
            store.publish(large)
        assert store.status()["settled"]
