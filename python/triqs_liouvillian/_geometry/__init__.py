"""Lattices, and the ways in which a cluster maps onto one."""
