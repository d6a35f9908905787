"""Solvers for the models of `fpgen.models`, written by `fpgen generate`."""
