"""Real time for deadlines, and virtual time for tests that sleep."""
