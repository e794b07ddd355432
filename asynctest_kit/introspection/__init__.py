"""Tools that look at what Python is doing: frames, tasks, threads and new objects."""
