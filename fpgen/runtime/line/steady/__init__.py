"""What follows by quadrature when the coefficients do not depend on time."""
