"""What the kit knows of aiohttp without importing it. Its server is in aiohttp_engine.py."""

from asynctest_kit.apps.framework import Framework, is_instance

_APPS = (
    "aiohttp.web_app.Application",
    "aiohttp.web_server.Server",
    "aiohttp.web_runner.BaseRunner",
)
_ONE_LOOP = (
    "An aiohttp app stays tied to the first loop that ran it, and each test has a new loop, as "
    "has each request of a TestClient outside `with`. Make a new app in get_app(), or share one "
    'loop with loop_scope="class" or with one `with` block.'
)


def _is_reuse(error: BaseException) -> bool:
    text = "Application instance initialized with different loop"
    return type(error) is RuntimeError and text in str(error)


def _engine() -> type:
    from asynctest_kit.frameworks.aiohttp_engine import AiohttpEngine

    return AiohttpEngine


FRAMEWORK = Framework(
    "aiohttp",
    "An aiohttp app",
    kind_of=lambda app: "aiohttp" if is_instance(app, *_APPS) else None,
    engine=_engine,
    oldest="3.9",
    advice=lambda error: _ONE_LOOP if _is_reuse(error) else "",
)
