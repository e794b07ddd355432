"""Fake hosts that unchanged code reaches by name, through connections that the test can break.

A client's look-up and `connect` are caught (`hooks/`) and sent (`routes.py`) to the loopback port
of a `Host`. There a `Link` carries the bytes to a `TestServer` or a real service, on the test's
loop, and applies the host's `Conditions` on the way.
"""

from asynctest_kit.network.host import Host
from asynctest_kit.network.network import Network, network_of
from asynctest_kit.network.received import ReceivedRequest

__all__ = ["Host", "Network", "ReceivedRequest", "network_of"]
