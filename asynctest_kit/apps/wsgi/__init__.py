"""The WSGI protocol."""
