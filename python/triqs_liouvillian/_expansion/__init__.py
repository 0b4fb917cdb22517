"""Continued-fraction expansions of a cluster self-energy."""
