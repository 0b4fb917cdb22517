"""Physics that follows from a solution."""
