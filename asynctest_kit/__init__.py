"""A unittest-first framework for testing async Python and web apps."""
