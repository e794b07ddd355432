"""The ASGI protocol."""
