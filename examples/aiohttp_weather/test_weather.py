from aiohttp import web

from asynctest_kit import AsyncHTTPTestCase, TestServer

from .app import make_app


class Weather(AsyncHTTPTestCase, virtual_time=True):
    """The pauses between attempts add up to eleven minutes, and take no real time."""

    async def get_app(self):
        self.failures = 0
        fake = web.Application()
        fake.router.add_get("/kelvin", self.fake_service)
        service = await self.enterAsyncContext(TestServer(fake))
        return make_app(service.make_url("/"))

    async def fake_service(self, request):
        if self.failures:
            self.failures -= 1
            raise web.HTTPServiceUnavailable()
        return web.json_response({"Oslo": 268.15}[request.query["city"]])

    async def test_converts_to_celsius(self):
        response = await self.fetch("/forecast/Oslo")
        self.assertEqual(response.json, {"celsius": -5})

    async def test_tries_again_after_a_minute(self):
        self.failures = 1
        response = await self.fetch("/forecast/Oslo")
        self.assertEqual(response.code, 200)
        self.assertAlmostEqual(self.clock.time(), 60, delta=5)

    async def test_gives_up_after_three_attempts(self):
        self.failures = 3
        response = await self.fetch("/forecast/Oslo")
        self.assertEqual((response.code, self.failures), (502, 0))
