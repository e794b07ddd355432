"""What the kit knows of Tornado without importing it. Its server is in tornado_engine.py."""

from asynctest_kit.apps.framework import Framework, is_instance

_APPS = ("tornado.httputil.HTTPServerConnectionDelegate", "tornado.wsgi.WSGIContainer")


def _engine() -> type:
    from asynctest_kit.frameworks.tornado_engine import TornadoEngine

    return TornadoEngine


FRAMEWORK = Framework(
    "tornado",
    "A Tornado app",
    kind_of=lambda app: "tornado" if is_instance(app, *_APPS) else None,
    disconnect_errors=("StreamClosedError", "WebSocketClosedError"),
    engine=_engine,
    oldest="6.4",
    tls_of=lambda app: getattr(app, "ssl_options", None),  # of a ready HTTPServer
)
