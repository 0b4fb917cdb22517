"""Files and TRIQS's objects, in and out."""
