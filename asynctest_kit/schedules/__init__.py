"""Schedules: the choices of timing that the race finder makes. No loop library is used here."""
