"""A small collection of quotes, with a token for writers."""

import falcon


class Quotes:
    def __init__(self, token):
        self._authorization = f"Bearer {token}"
        self._quotes = []

    def on_get(self, req, resp):
        tags = set(req.get_param_as_list("tag", default=[]))
        resp.media = [quote["text"] for quote in self._quotes if tags <= set(quote["tags"])]

    def on_post(self, req, resp):
        if req.auth != self._authorization:
            raise falcon.HTTPUnauthorized(challenges=["Bearer"])
        quote = req.get_media()
        if "text" not in quote:
            raise falcon.HTTPBadRequest(description="A quote needs a text.")
        self._quotes.append({"tags": [], **quote})
        resp.status = falcon.HTTP_CREATED


def make_app(token):
    app = falcon.App()
    app.add_route("/quotes", Quotes(token))
    return app
