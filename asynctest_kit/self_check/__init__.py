"""`--self-check`: try each of the kit's checks on the Python that is running."""
