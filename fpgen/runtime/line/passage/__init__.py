"""When a path first reaches an absorbing wall, and which wall it is."""
