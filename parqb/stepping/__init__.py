"""Time stepping, shared by full and reduced models. Imports neither MPI nor PETSc."""
