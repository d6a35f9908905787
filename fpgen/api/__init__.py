"""The public classes. They check arguments, choose a scheme and wrap its result."""
