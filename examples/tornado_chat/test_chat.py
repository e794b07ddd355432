from asynctest_kit import AsyncHTTPTestCase, gen_test

from .app import make_app


class Chat(AsyncHTTPTestCase):
    def get_app(self):
        return make_app()

    def test_the_room_starts_empty(self):
        self.assertEqual(self.fetch("/history").json, {"messages": []})

    def test_in_the_stop_and_wait_style(self):
        self.http_client.fetch(self.get_url("/history"), self.stop)
        self.assertEqual(self.wait().code, 200)

    @gen_test
    async def test_a_message_reaches_everyone(self):
        async with (
            self.http_client.websocket("/chat") as speaker,
            self.http_client.websocket("/chat") as listener,
        ):
            await speaker.send_text("Hello")
            self.assertEqual(await listener.receive_text(), "Hello")
            self.assertEqual(await speaker.receive_text(), "Hello")
        response = await self.fetch("/history")
        self.assertEqual(response.json, {"messages": ["Hello"]})
