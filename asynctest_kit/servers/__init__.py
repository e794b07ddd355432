"""A live server for each kind of app."""
