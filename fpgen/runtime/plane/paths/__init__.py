"""The steps of paths with two coordinates."""
