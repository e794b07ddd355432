"""What the kit knows of aiohttp without importing it. Its server is in aiohttp_engine.py."""

from asynctest_kit.apps.framework import Framework, is_instance

_APPS = (
    "aiohttp.web_app.Application",
    "aiohttp.web_server.Server",
    "aiohttp.web_runner.BaseRunner",
)


def _engine() -> type:
    from asynctest_kit.frameworks.aiohttp_engine import AiohttpEngine

    return AiohttpEngine


FRAMEWORK = Framework(
    "aiohttp",
    "An aiohttp app",
    kind_of=lambda app: "aiohttp" if is_instance(app, *_APPS) else None,
    engine=_engine,
)
