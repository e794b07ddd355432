"""The test cases that serve an app."""
