"""The ``triqs-liouvillian`` command."""
