import unittest

from asynctest_kit import AsyncHTTPTestCase, TestClient

from .app import make_app

WRITER = {"Authorization": "Bearer letmein"}


class Quotes(AsyncHTTPTestCase):
    def get_app(self):
        return make_app("letmein")

    def test_writing_needs_the_token(self):
        response = self.fetch("/quotes", method="POST", json={"text": "Hello"})
        self.assertEqual(response.status, "401 Unauthorized")
        self.assertEqual(response.headers["WWW-Authenticate"], "Bearer")

    async def test_quotes_are_found_by_all_their_tags(self):
        for text, tags in [("Less is more", ["short", "design"]), ("Be brief", ["short"])]:
            await self.http_client.post(
                "/quotes", headers=WRITER, json={"text": text, "tags": tags}
            )
        response = await self.http_client.get("/quotes", params={"tag": ["short", "design"]})
        self.assertEqual(response.json, ["Less is more"])


class WithAPlainTestCase(unittest.TestCase):
    def test_a_quote_needs_a_text(self):
        client = TestClient(make_app("letmein"), headers=WRITER)
        self.assertEqual(
            client.post("/quotes", json={}).json["description"], "A quote needs a text."
        )
