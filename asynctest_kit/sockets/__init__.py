"""Ports, listeners, connections and TLS."""
