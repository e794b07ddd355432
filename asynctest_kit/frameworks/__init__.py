"""What the kit knows of each web framework, in one file for each."""
