"""What all modules use: errors, argument checks, linear algebra, threads and MPI."""
