"""Just enough of the Debug Adapter Protocol to stop and continue a program under debugpy."""

import itertools
import json
import socket


class DebugClient:
    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(60)
        self._numbers = itertools.count(1)
        self._open = [self._listener]
        self.port = self._listener.getsockname()[1]

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for each in self._open:
            each.close()

    def attach(self):
        self._socket = self._listener.accept()[0]
        self._socket.settimeout(60)
        self._reader = self._socket.makefile("rb")
        self._open += [self._reader, self._socket]
        self.request("initialize", adapterID="tests")
        self.request("attach")
        self.request("configurationDone")

    def request(self, command, **arguments):
        message = {"seq": next(self._numbers), "type": "request", "command": command}
        body = json.dumps({**message, "arguments": arguments}).encode()
        self._socket.sendall(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))

    def wait_for(self, event):
        while True:
            length = int(self._reader.readline().partition(b":")[2])
            self._reader.readline()
            message = json.loads(self._reader.read(length))
            if message.get("event") == event:
                return message["body"]
