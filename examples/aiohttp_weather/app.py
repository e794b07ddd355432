"""A gateway to a weather service, which tries again when that service is down."""

import asyncio

from aiohttp import ClientSession, web

SESSION = web.AppKey("session", ClientSession)
PAUSES = (0, 60, 600)


async def forecast(request):
    for pause in PAUSES:
        await asyncio.sleep(pause)
        query = {"city": request.match_info["city"]}
        async with request.app[SESSION].get("/kelvin", params=query) as answer:
            if answer.ok:
                return web.json_response({"celsius": round(await answer.json() - 273.15)})
    raise web.HTTPBadGateway(text="The weather service is down.")


def make_app(service_url):
    async def keep_session(app):
        async with ClientSession(service_url) as app[SESSION]:
            yield

    app = web.Application()
    app.cleanup_ctx.append(keep_session)
    app.router.add_get("/forecast/{city}", forecast)
    return app
