"""Write the results: for people, for CI servers and for the next run."""
