"""The march of a log density as one Chebyshev series, while it is far from walls."""
