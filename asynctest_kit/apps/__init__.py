"""How to call an app, and how to hear of its errors."""
