"""Likelihoods, fits and batches of simulations. Like the runtime, it never imports sympy."""
