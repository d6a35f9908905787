"""The adaptive solver for one coordinate, and the tables that share its solutions."""
