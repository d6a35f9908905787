"""A generated module once it is loaded: its kernels, its walls, and how its coefficients vary."""
