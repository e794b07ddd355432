"""Start the runner's child processes, and talk to them."""
