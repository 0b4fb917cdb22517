"""Compiled loops over momentum and frequency."""
