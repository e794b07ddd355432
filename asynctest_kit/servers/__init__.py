"""A live server for each kind of app, TLS, and the clients that choose a way to the app."""
