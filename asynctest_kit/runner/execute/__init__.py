"""Run tests in this process."""
