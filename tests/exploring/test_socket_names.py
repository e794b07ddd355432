"""A choice among sockets names them as the user knows them."""

import asyncio
import contextlib
import re

import httpx

from tests.exploring.support import choices_in, explored
from tests.network.support import App, outcome

HERE = r"at test_socket_names.py:\d+"


def test_a_connection_is_named_by_its_server_and_its_line():
    async def program():
        async def listen(reader, writer):
            with contextlib.closing(writer):
                heard.append(await reader.read())

        heard = []
        async with await asyncio.start_server(listen, "127.0.0.1") as server:
            address = server.sockets[0].getsockname()
            writers = [(await asyncio.open_connection(*address))[1] for _ in range(2)]
            await asyncio.sleep(1)
            for writer, word in zip(writers, (b"a", b"b"), strict=True):
                writer.write(word)
                writer.close()
            await asyncio.sleep(1)
        assert heard == [b"a", b"b"]

    (choice,) = choices_in(explored(program, explore=100).report)
    name = rf"the server's end of connection #(\d) to the server started {HERE} \(opened {HERE}\)"
    assert re.match(f"input on {name} came before input on {name}", choice).groups() == ("2", "1")


def test_a_connection_to_a_fake_host_is_named_by_the_host():
    @outcome(explore=100)
    async def result(self):
        async def ask(name):
            await client.get(f"http://{name}.test")
            answered.append(name)

        answered = []
        for name in "pay", "mail":
            await self.network.serve(f"http://{name}.test", App())
        async with httpx.AsyncClient(verify=False) as client:
            await asyncio.gather(ask("pay"), ask("mail"))
        self.assertEqual(answered, ["pay", "mail"])

    choice = choices_in(result.report)[0]
    assert re.search(r"connection (#1 )?to (the app behind )?mail.test.* before .*pay.test", choice)
    assert not re.search(r"descriptor|127\.0", choice)
