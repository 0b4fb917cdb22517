"""TRIQS objects and archives, turned into self-energies and lattices."""
