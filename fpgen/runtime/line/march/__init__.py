"""The compiled march of a log density through time, on a mesh that follows it."""
