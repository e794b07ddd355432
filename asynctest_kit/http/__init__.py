"""Requests, responses, cookies, streams and WebSockets, and the transports under them."""
