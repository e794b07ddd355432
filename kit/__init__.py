"""The short spelling: `python -m kit.testing` and `from kit.testing import ...`."""
