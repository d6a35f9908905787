"""Declarations and their ratio PDEs, in sympy."""
