"""Strong-scaling studies, from the reports of `parqb reduce`. Imports neither MPI nor PETSc."""
