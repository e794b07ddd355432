"""What the kit knows of each web framework, under its name."""
