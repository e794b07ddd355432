"""`--watch`: a watcher waits for saved files, and starts a process for each run."""
