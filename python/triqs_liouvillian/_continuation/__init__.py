"""Analytic continuation of a Matsubara self-energy, by matrix-valued maximum entropy."""
