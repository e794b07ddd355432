"""A chat room: WebSockets for the members, and a page with the history."""

from tornado import web, websocket


class History(web.RequestHandler):
    def get(self):
        self.write({"messages": self.settings["history"]})


class Member(websocket.WebSocketHandler):
    def open(self):
        self.settings["members"].add(self)

    def on_message(self, message):
        self.settings["history"].append(message)
        for member in self.settings["members"]:
            member.write_message(message)

    def on_close(self):
        self.settings["members"].discard(self)


def make_app():
    return web.Application([("/history", History), ("/chat", Member)], history=[], members=set())
