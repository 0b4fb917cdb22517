"""Results, turned into TRIQS objects and archives."""
