import asyncio

from asynctest_kit import AsyncHTTPSTestCase, AsyncHTTPTestCase, gen_test

from .app import make_app


class Shop(AsyncHTTPTestCase):
    def get_app(self):
        return make_app()

    def test_an_order_takes_from_the_stock(self):
        response = self.fetch("/orders", method="POST", json={"sku": "tea", "quantity": 2})
        self.assertEqual((response.code, response.json), (201, {"id": 1}))
        self.assertEqual(self.fetch("/stock").json, {"tea": 1, "coffee": 1})

    def test_a_quantity_must_be_positive(self):
        response = self.fetch("/orders", method="POST", json={"sku": "tea", "quantity": 0})
        self.assertEqual(response.code, 422)

    @gen_test(timeout=10)
    async def test_only_one_buyer_gets_the_last_coffee(self):
        orders = [self.fetch("/orders", method="POST", json={"sku": "coffee"}) for _ in range(3)]
        responses = await asyncio.gather(*orders)
        self.assertEqual(sorted(response.code for response in responses), [201, 409, 409])


class ShopInMemory(Shop, transport="memory"):
    """The same tests, with no socket."""


class ShopOverTLS(AsyncHTTPSTestCase):
    def get_app(self):
        return make_app()

    def test_a_redirect_stays_on_https(self):
        location = self.fetch("/stock/").headers["Location"]
        self.assertEqual(location, f"https://127.0.0.1:{self.get_http_port()}/stock")
