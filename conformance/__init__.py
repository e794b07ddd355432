"""Run the peers' own test suites on their helpers and on the kit's, and compare test by test."""
