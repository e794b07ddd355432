"""`--autoreload`: a supervisor watches the files, and each run is a process of its own."""
