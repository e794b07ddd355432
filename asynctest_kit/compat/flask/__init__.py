"""A stand-in for `flask.testing`: set `app.test_client_class = FlaskClient`.

`FlaskCliRunner` is Flask's own, as it only hands the app to Click.
"""

# ruff: noqa: E402
from asynctest_kit.apps.framework import warn_if_older
from asynctest_kit.extras import require

require("flask", "asynctest_kit.compat.flask")
warn_if_older("flask", "3.1")

from flask.testing import FlaskCliRunner

from asynctest_kit.compat.flask.builder import EnvironBuilder
from asynctest_kit.compat.flask.case import FlaskTestCase
from asynctest_kit.compat.flask.client import FlaskClient
from asynctest_kit.compat.flask.cookies import Cookie
from asynctest_kit.compat.flask.response import TestResponse

__all__ = [
    "Cookie",
    "EnvironBuilder",
    "FlaskCliRunner",
    "FlaskClient",
    "FlaskTestCase",
    "TestResponse",
]
