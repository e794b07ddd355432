"""Private notes behind a session cookie."""

from collections import defaultdict

from flask import Flask, abort, redirect, request, session


def make_app(secret_key):
    app = Flask(__name__)
    app.secret_key = secret_key
    notes = defaultdict(list)

    def own_notes():
        if "user" not in session:
            abort(401)
        return notes[session["user"]]

    @app.post("/login")
    def log_in():
        session["user"] = request.form["user"]
        return redirect("/notes", 303)

    @app.get("/notes")
    def list_notes():
        return own_notes()

    @app.post("/notes")
    def add_note():
        own_notes().append(request.files["note"].read().decode())
        return "", 201

    return app
