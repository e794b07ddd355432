"""The loop libraries. This is the only place that asks which one is running."""
