"""What drives the generated kernels. Nothing here imports sympy."""
