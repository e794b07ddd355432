"""The words that every layer shares: errors, interfaces and the running test."""
