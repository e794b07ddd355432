"""What every part of the runner shares: the options, the records and the output streams."""
