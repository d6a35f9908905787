"""Laws from many starts at once, interpolated between a few that are solved."""
