"""`TestServer`, and the engines that serve ASGI and WSGI apps for it."""
