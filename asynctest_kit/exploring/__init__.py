"""The race finder, which runs a test under many schedules and reports one that fails."""
