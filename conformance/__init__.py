"""Run other projects' test suites as they are and on the kit, and compare test by test."""
