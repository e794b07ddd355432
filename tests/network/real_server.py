"""A server on plain blocking sockets that really resets, hangs and breaks off, to compare with."""

import contextlib
import socket
import struct
import threading

from asynctest_kit.sockets import tls
from tests.network.support import ANSWER

HEAD = b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(ANSWER)


def misbehave(connection, fault, is_tls):
    if is_tls:
        connection = tls.server_context(True, "localhost").wrap_socket(connection, True)
    with connection:
        request = b""
        while not request.endswith(b"ping") and not (
            request[:3] == b"GET" and b"\n\r\n" in request
        ):
            request += (data := connection.recv(65536))
            if not data:
                return
        if fault == "hang":
            connection.recv(1)
        elif fault == "truncate":
            connection.sendall(b"HTTP/1.1" if request[:3] == b"GET" else HEAD + ANSWER[:8])
            connection.shutdown(socket.SHUT_WR)
            while connection.recv(65536):
                pass
        else:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


@contextlib.contextmanager
def real_server(fault, scheme):
    """Yield the URL of a server whose one connection meets `fault`."""

    def serve():
        with contextlib.suppress(OSError):
            misbehave(listener.accept()[0], fault, scheme == "https")

    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        url = f"{scheme}://127.0.0.1:{listener.getsockname()[1]}/charge"
        if fault == "refuse":
            yield url
            return
        listener.listen()
        threading.Thread(target=serve, daemon=True).start()
        yield url
