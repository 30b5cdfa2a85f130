"""What all shifts of a fieldsplit solver share. Each part is set up when it is first needed."""

from functools import partial

import numpy as np

from parqb.parallel.matrices import to_rows
from parqb.parallel.runtime import destroy
from parqb.solvers.fieldsplit.cycle import Cycle
from parqb.solvers.fieldsplit.hierarchy import Hierarchy
from parqb.solvers.fieldsplit.krylov import Krylov, Outcome, SchurKrylov
from parqb.solvers.fieldsplit.ladder import PLANAR_ROW, Ladder, Rung, choice
from parqb.solvers.fieldsplit.operator import Blocks, Operator
from parqb.solvers.fieldsplit.schur import SchurApproximations
from parqb.solvers.fieldsplit.thinning import thinned
from parqb.solvers.pencil import Pencil


class Shared:
    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.ladder = Ladder(pencil)
        self._thin = choice("velocity_thin", "true", ("true", "false")) == "true"
        self._factorised_laplacian = choice("laplacian_multigrid", "true", ("true", "false")) == "false"
        self.blocks = Blocks(pencil)
        self._hierarchies: dict[bool, Hierarchy] = {}
        self._schur: dict[bool, SchurApproximations] = {}
        self._krylov: dict[tuple[Rung, int], Krylov] = {}

    def _hierarchy(self, rung: Rung) -> Hierarchy:
        """The first rung that is not exact decides on coarse levels: only the lowest has a use for them."""
        if rung.exact not in self._hierarchies:
            pencil = self.pencil
            E, A = to_rows(pencil.E), None if pencil.A is None else to_rows(pencil.A)
            if A is not None and self._thin and not rung.exact:
                A = thinned(A, E, pencil.velocity.start)
            name = "velocity" if pencil.smooth is None else "laplacian"
            coarsen = rung.multigrid and (A is not None or pencil.smooth is not None)
            self._hierarchies[rung.exact] = Hierarchy(name, pencil.velocity, E, A, coarsen, pencil.smooth)
        return self._hierarchies[rung.exact]

    def new_cycle(self, rung: Rung) -> Cycle:
        hierarchy = self._hierarchy(rung)
        depth = len(hierarchy.levels) if rung.multigrid else 1
        planar = hierarchy.levels[0].entries < PLANAR_ROW * self.pencil.velocity.size
        return Cycle(hierarchy, depth, rung.fill + planar, exact=rung.exact or depth > 1)

    def schur(self, rung: Rung) -> SchurApproximations:
        exact = rung.exact or self._factorised_laplacian
        if exact not in self._schur:
            self._schur[exact] = SchurApproximations(self.pencil, exact)
        return self._schur[exact]

    def _new_krylov(self, rung: Rung, width: int) -> Krylov:
        options: dict[str, object] = {"ksp_gmres_restart": rung.restart, "ksp_max_it": rung.iterations}
        if not rung.multigrid:
            # Long recurrences lose their orthogonality without it.
            options["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
        if self.pencil.pressure.size:
            return SchurKrylov(self.pencil, width, options)
        return Krylov(self.pencil.comm, self.pencil.velocity.local_size, width, "", options)

    def iterate(self, rung: Rung, operator: Operator, cycle: Cycle, rhs: np.ndarray, rtol: float) -> Outcome:
        key = rung, operator.width
        if key not in self._krylov:
            self._krylov[key] = self._new_krylov(*key)
        krylov = self._krylov[key]
        if isinstance(krylov, SchurKrylov):
            schur = self.schur(rung)
            krylov.use(
                operator, partial(schur.lsc if rung.schur == "lsc" else schur.cahouet_chabard, operator)
            )
        return krylov.solve(operator, lambda x: cycle(x, operator.transpose), rhs, rtol)

    def destroy(self) -> None:
        destroy(*self._krylov.values(), *self._schur.values(), *self._hierarchies.values(), self.blocks)
