"""One file for each suite. It defines `SUITE`, and imports its peer only inside `run`."""
