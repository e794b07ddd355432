import ssl

import anyio
import httpx
import pytest
import trustme

from asynctest_kit.client.clients import AsyncTestClient
from asynctest_kit.servers.server import TestServer
from tests.servers.apps import PAIRS, plain_asgi


async def get(url, context):
    async with httpx.AsyncClient(verify=context, trust_env=False, timeout=30) as client:
        return (await client.get(url)).text


@pytest.mark.parametrize(("kind", "backend"), PAIRS)
async def test_only_a_client_that_trusts_the_ca_is_served(app, backend):
    async with TestServer(app, tls=True) as server:
        url = server.make_url("/hello")
        assert url.startswith("https://127.0.0.1:")
        trusts_nobody = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        with pytest.raises(ssl.SSLCertVerificationError):
            await anyio.connect_tcp(server.host, server.port, ssl_context=trusts_nobody)
        assert await get(url, server.client_ssl_context) == "hello over https"


async def test_the_ca_file_passes_strict_checks_for_both_names():
    async with TestServer(plain_asgi, tls=True) as server:
        own = server.client_ssl_context
        assert (own.check_hostname, own.verify_mode) == (True, ssl.CERT_REQUIRED)
        context = ssl.create_default_context(cafile=server.ca_file)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        for host in ("127.0.0.1", "localhost"):
            assert await get(f"https://{host}:{server.port}/", context) == "plain"


def test_changing_one_client_context_does_not_weaken_the_next():
    TestServer(plain_asgi, tls=True).client_ssl_context.check_hostname = False
    assert TestServer(plain_asgi, tls=True).client_ssl_context.check_hostname
    assert TestServer(plain_asgi).client_ssl_context is None


@pytest.mark.parametrize("form", ["context", "files"])
async def test_a_certificate_of_the_users_is_served_and_trusted(form, tmp_path):
    authority = trustme.CA()
    certificate = authority.issue_cert("shop.example")
    if form == "context":
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        certificate.configure_cert(tls)
    else:
        tls = {"certfile": tmp_path / "cert.pem", "keyfile": tmp_path / "key.pem"}
        certificate.cert_chain_pems[0].write_to_path(tls["certfile"])
        certificate.private_key_pem.write_to_path(tls["keyfile"])
    stranger = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(stranger)
    async with TestServer(plain_asgi, tls=tls) as server, AsyncTestClient(server) as client:
        assert (await client.get("/")).text == "plain"
        async with TestServer(plain_asgi, tls=stranger) as other:
            with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
                await get(other.make_url("/"), server.client_ssl_context)


async def test_client_certificates_can_be_required(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    tls = {"cert_reqs": ssl.CERT_REQUIRED, "ca_certs": tmp_path / "ca.pem"}
    async with TestServer(plain_asgi, tls=tls) as server:
        with pytest.raises((httpx.TransportError, ssl.SSLError)):
            await get(server.make_url("/"), server.client_ssl_context)
        authority.issue_cert("client.example").configure_cert(server.client_ssl_context)
        assert await get(server.make_url("/"), server.client_ssl_context) == "plain"


@pytest.mark.parametrize(
    ("tls", "error", "message"),
    [
        ("cert.pem", TypeError, "must be True, an ssl.SSLContext or a dict"),
        ({"cert": "a.pem"}, ValueError, r"Unknown TLS options \['cert'\]"),
        ({"keyfile": "a.pem"}, ValueError, "needs a certfile"),
        ({"certfile": "missing.pem"}, FileNotFoundError, "missing.pem"),
        (ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ValueError, "Purpose.CLIENT_AUTH"),
    ],
)
async def test_bad_options_are_explained(tls, error, message):
    with pytest.raises(error, match=message):
        await TestServer(plain_asgi, tls=tls).start()


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_both_current_versions_of_tls_work(version):
    async with TestServer(plain_asgi, tls=True) as server:
        context = server.client_ssl_context
        context.minimum_version = context.maximum_version = version
        assert await get(server.make_url("/"), context) == "plain"
