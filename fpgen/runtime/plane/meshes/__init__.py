"""The march of a density on spectral elements, in alternating directions."""
