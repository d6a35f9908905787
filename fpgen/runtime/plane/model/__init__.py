"""A model with two coordinates: its axes, its walls and its changes in time."""
