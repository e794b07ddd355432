"""Certificates for test servers, from a CA that is made once per process."""

import atexit
import functools
import os
import shutil
import ssl
import tempfile
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import trustme

_NAMES = ("localhost", "127.0.0.1", "::1")
_OPTIONS = ("certfile", "keyfile", "password", "ssl_version", "cert_reqs", "ca_certs", "ciphers")
_HANDSHAKE_ROUNDS = 4


@functools.cache
def _authority() -> "trustme.CA":
    import trustme  # slow, and plain HTTP has no use for it

    return trustme.CA(organization_name="asynctest-kit")


@functools.cache
def _certificate(*names: str) -> "trustme.LeafCert":
    return _authority().issue_cert(*names)


@functools.cache
def _folder() -> str:
    folder, owner = tempfile.mkdtemp(prefix="asynctest-kit-tls-"), os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:
            shutil.rmtree(folder, ignore_errors=True)

    return folder


@functools.cache
def _file(name: str, content: bytes) -> str:
    # A forked worker shares the folder, but may have made certificates of its own.
    descriptor, path = tempfile.mkstemp(prefix=f"{name}-", suffix=".pem", dir=_folder())
    with open(descriptor, "wb") as file:
        file.write(content)
    return path


def ca_file() -> str:
    """Return the path of the CA's certificate, in PEM. It lasts until the process ends."""
    return _file("ca", _authority().cert_pem.bytes())


def default_ssl_options() -> dict[str, Any]:
    """Return `certfile` and `keyfile` for localhost, 127.0.0.1 and ::1, signed by the CA."""
    certificate = _certificate(*_NAMES)
    return {
        "certfile": _file("cert", certificate.cert_chain_pems[0].bytes()),
        "keyfile": _file("key", certificate.private_key_pem.bytes()),
    }


@functools.cache
def _generated_context(host: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.num_tickets = 0  # nobody resumes a session with a server that lives for one test
    _certificate(*dict.fromkeys((*_NAMES, host))).configure_cert(context)
    return context


def server_context(tls: object, host: str) -> ssl.SSLContext:
    """Return the server's context for `tls`: True, a context, or a mapping of options."""
    if tls is True:
        return _generated_context(host)
    if isinstance(tls, ssl.SSLContext):
        if tls.protocol == ssl.PROTOCOL_TLS_CLIENT:
            raise ValueError(
                "A server cannot use a client's SSLContext. Make one with "
                "ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)."
            )
        return tls
    if not isinstance(tls, Mapping):
        raise TypeError(f"TLS options must be True, an ssl.SSLContext or a dict, not {tls!r}.")
    if unknown := [name for name in tls if name not in _OPTIONS]:
        raise ValueError(f"Unknown TLS options {unknown}. The options are {', '.join(_OPTIONS)}.")
    if "keyfile" in tls and "certfile" not in tls:
        raise ValueError("The TLS option keyfile needs a certfile to go with it.")
    options = tls if "certfile" in tls else {**default_ssl_options(), **tls}
    context = ssl.SSLContext(options.get("ssl_version", ssl.PROTOCOL_TLS_SERVER))
    try:
        # Without a password OpenSSL would ask for one at the terminal, and hang the run.
        password = options.get("password") or ""
        context.load_cert_chain(options["certfile"], options.get("keyfile"), password)
        if options.get("ca_certs"):
            context.load_verify_locations(options["ca_certs"])
    except OSError as error:
        files = {name: options.get(name) for name in ("certfile", "keyfile", "ca_certs")}
        error.add_note(f"Check these TLS files, and the key's password if it has one: {files}")
        raise
    context.verify_mode = options.get("cert_reqs", ssl.CERT_NONE)
    if options.get("ciphers"):
        context.set_ciphers(options["ciphers"])
    return context


def client_context(pinned: ssl.SSLContext | None = None) -> ssl.SSLContext:
    """Return a new verifying context that trusts the CA.

    With `pinned`, a server's own context, it also trusts that server's very certificate, whatever
    names the certificate lists.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    _authority().configure_trust(context)
    if pinned is None:
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        # The curve of the CA's certificates, which every TLS 1.3 server has to offer. The
        # system's first choice can make a handshake five times as slow.
        context.set_ecdh_curve("prime256v1")
    elif certificate := _presented_by(pinned):
        context.load_verify_locations(cadata=certificate)
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        context.check_hostname = False
    return context


def _presented_by(server: ssl.SSLContext) -> bytes | None:
    """Learn a context's certificate from a handshake in memory: it has no getter."""
    curious = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    curious.check_hostname, curious.verify_mode = False, ssl.CERT_NONE
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client_end, server_end = curious.wrap_bio(down, up), server.wrap_bio(up, down, server_side=True)
    for end in (client_end, server_end) * _HANDSHAKE_ROUNDS:
        try:
            end.do_handshake()
        except ssl.SSLWantReadError:
            continue
        except ssl.SSLError:  # the real handshake will fail too, and say why
            break
        if end is client_end:
            return client_end.getpeercert(binary_form=True)
    return None
