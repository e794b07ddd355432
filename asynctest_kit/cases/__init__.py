"""The unittest front end: the TestCase classes and gen_test."""
