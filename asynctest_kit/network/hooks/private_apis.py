"""The private names of httpx that the network uses. tests/network/test_reaching.py pins them."""

from typing import Any

#: The method of a client that chooses the transport for a URL.
HTTPX_CHOOSER = "_transport_for_url"


def direct_transport(choose: Any, client: Any, url: Any) -> Any:
    """Return the client's own transport, where `choose` would give one to a proxy."""
    chosen = choose(client, url)
    return client._transport if hasattr(getattr(chosen, "_pool", None), "_proxy_url") else chosen
