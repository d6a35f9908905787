"""Laws and paths of models with two coordinates."""
