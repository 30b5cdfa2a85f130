"""The reduced model, its norms and its time stepping. Imports neither MPI nor PETSc."""
