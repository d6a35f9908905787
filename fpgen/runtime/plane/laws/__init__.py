"""Solved laws: how they are checked, evaluated and drawn from."""
