"""Time limits: how the kit stops code that is late, and what it reports."""
