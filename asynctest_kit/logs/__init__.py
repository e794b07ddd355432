"""Helpers for the log output of a test."""
