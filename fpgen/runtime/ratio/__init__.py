"""Schemes that work on V, the target's density over the proposal's."""
