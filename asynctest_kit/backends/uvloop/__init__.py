"""The uvloop backend."""
