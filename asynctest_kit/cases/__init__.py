"""The TestCase classes, gen_test and the log helpers."""
