"""What the plugin knows of other pytest plugins for async tests. Each has one file."""
