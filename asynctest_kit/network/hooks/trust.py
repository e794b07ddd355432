"""Have every client trust the test CA for the served https names, and for nothing else.

A context can't forget a CA, and clients keep theirs for the whole process. So a client's context
is never changed: for a served name, the handshake runs on another one.
"""

import functools
import ssl
from typing import Any

from asynctest_kit.core.interfaces import Undo
from asynctest_kit.network.routes import Routes, is_local, plain_name
from asynctest_kit.patches.replacing import wrap
from asynctest_kit.sockets import tls

# Where `server_hostname` stands among the arguments after the context.
_METHODS = {"wrap_bio": 3, "wrap_socket": 4}


def trust_served_names(routes: Routes) -> list[Undo]:
    """Swap the context of each handshake with a served name."""

    def handshake(index: int, original: Any, own: ssl.SSLContext, *args: Any, **kwargs: Any) -> Any:
        name = args[index] if len(args) > index else kwargs.get("server_hostname")
        served = routes.named(plain_name(name)) if name and isinstance(name, str | bytes) else []
        if own.verify_mode == ssl.CERT_NONE or not any(each.is_https for each in served):
            return original(own, *args, **kwargs)
        # Another port of this name may lead to a real server, with a CA of its own.
        is_mixed = is_local(served[0].name) or not all(each.is_https for each in served)
        others = b"".join(own.get_ca_certs(binary_form=True)) if is_mixed else b""
        return original(_trusting(own.check_hostname, others), *args, **kwargs)

    # truststore puts a subclass in the place of ssl.SSLContext.
    real = next(each for each in ssl.SSLContext.__mro__ if each.__module__ == "ssl")
    return [wrap(real, name, functools.partial(handshake, at)) for name, at in _METHODS.items()]


@functools.lru_cache(maxsize=8)
def _trusting(check_hostname: bool, other_authorities: bytes) -> ssl.SSLContext:
    context = tls.client_context()
    context.check_hostname = check_hostname
    if other_authorities:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.load_verify_locations(cadata=other_authorities)
    return context
