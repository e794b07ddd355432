"""One test's event loop: backends, deadlines, the virtual clock, lost errors, hang reports."""
