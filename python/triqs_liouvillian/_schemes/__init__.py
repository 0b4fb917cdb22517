"""The interpolation schemes: tables of lattice harmonics, evaluated at any k."""
