"""The mode, the criteria for smoothness, and the searches for theta."""
