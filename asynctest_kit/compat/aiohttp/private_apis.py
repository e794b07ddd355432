"""The private names of aiohttp's that this layer needs. test_aiohttp_client.py relies on each."""

import asyncio

from aiohttp import ClientSession, client, web

#: These wrap a coroutine for both `await` and `async with`, as a session's own methods do.
RequestContext = client._RequestContextManager
WebSocketContext = client._WSRequestContextManager


def never_retry(session: ClientSession) -> None:
    """Stop `session` from sending a request again when the server drops the connection."""
    session._retry_connection = False


def listener_of(site: web.BaseSite) -> asyncio.AbstractServer | None:
    """Return the asyncio server that accepts the site's connections."""
    return site._server
