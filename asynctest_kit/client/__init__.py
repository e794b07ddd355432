"""The clients, streams and WebSockets that a test holds."""
