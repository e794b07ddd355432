"""One test's life on its loop. Nothing here knows unittest's TestCase or pytest."""
