"""Find the tests, import them and choose among them."""
