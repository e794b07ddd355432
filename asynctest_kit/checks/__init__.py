"""The checks that can fail a test, one in each file."""
