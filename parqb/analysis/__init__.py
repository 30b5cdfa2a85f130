"""Full-order simulation, eigenvalues, comparison and plots."""
