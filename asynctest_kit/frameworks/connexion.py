"""What the kit knows of Connexion. Its last resort logs the exception, and answers with a 500."""

from asynctest_kit.apps.framework import Framework, hear_logged

_MODULE = "connexion.middleware.exceptions"

FRAMEWORK = Framework(
    "connexion",
    "Connexion's FlaskApp",
    asyncio_only=("connexion.apps.flask.FlaskApp",),
    error_hooks={_MODULE: hear_logged(_MODULE, "", "answered")},
)
