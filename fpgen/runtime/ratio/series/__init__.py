"""Short steps: the ratio PDE solved as a power series. `expansion.py` has the method."""
