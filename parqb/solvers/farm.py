"""Dealing a sweep's independent shifted solves to groups of ranks."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from parqb.errors import ParqbError
from parqb.parallel.failure import on_root, together
from parqb.parallel.groups import Groups
from parqb.parallel.layout import total
from parqb.parallel.lifetime import Destroyable
from parqb.parallel.runtime import COMPLEX, Comm
from parqb.parallel.timing import Stopwatch
from parqb.solvers.choice import make_solver
from parqb.solvers.grouping import SPEED_EXPONENT, deal_by_cost, speeds
from parqb.solvers.pencil import Pencil
from parqb.solvers.plan import Plan
from parqb.solvers.shifted import TIGHT


class Farm(Destroyable):
    """Each group has its own copy of the pencil, and keeps its shifts for both stages of a sweep.

    `between_solves` is called with the group's communicator, and may raise a `ParqbError` on all of it.
    """

    def __init__(
        self,
        pencil: Pencil,
        plan: Plan,
        watch: Stopwatch,
        between_solves: Callable[[Comm], None] = lambda comm: None,
    ) -> None:
        self.plan, self._watch, self._between_solves = plan, watch, between_solves
        self._layout = pencil.velocity
        self._groups = groups = Groups(pencil.comm, plan.group_sizes)
        if plan.groups > 1:
            pencil = pencil.copy_to(groups.layout(pencil.velocity), groups.layout(pencil.pressure))
        self._solver = make_solver(pencil, plan.solver, plan.kept_shifts)
        self._shifts = np.zeros(0, complex)
        self._iterations = np.zeros(0)
        self._group_of_shift = np.zeros(0, int)
        self._turns: list[tuple[int, int]] = []

    def _costs(self, shifts: np.ndarray) -> np.ndarray:
        costs = np.where((shifts.imag != 0) & (not COMPLEX), 4.0, 1.0)
        if self.plan.solver == "direct":
            return costs
        if not self._iterations.any():
            return costs * (1 + 3 / (1 + abs(shifts) / np.median(abs(shifts))))
        nearest = np.argmin(abs(shifts[:, None] - self._shifts), axis=1)
        return costs * (5 + self._iterations[nearest])

    def begin(self, shifts: np.ndarray) -> None:
        """Deal new shifts by their expected cost: for Krylov solves, that of the nearest shift last time."""
        world = self._groups.world
        self._iterations = total(world, self._iterations)
        pace = speeds(self.plan.group_sizes, SPEED_EXPONENT[self.plan.solver])
        self._group_of_shift = on_root(world, lambda: deal_by_cost(self._costs(shifts), pace))
        self._shifts, self._iterations = shifts, np.zeros(len(shifts))
        self._turns = list(enumerate(np.flatnonzero(self._group_of_shift == self._groups.own)))
        self._solver.release()

    def solve(
        self, sides: Sequence[np.ndarray], guesses: Sequence[np.ndarray] = (), tolerance: float = TIGHT
    ) -> list[np.ndarray]:
        """Solve column i of `sides[0]` with K(σ_i), and of `sides[1]`, if given, with its transpose."""
        groups, solver = self._groups, self._solver
        with self._watch.phase("exchange"):
            own = [groups.deal(self._layout, block, self._group_of_shift) for block in (*sides, *guesses)]
            self._watch.counts["exchanged_bytes"] += sum(block.nbytes for block in (*sides, *sides, *guesses))
        found = [np.empty(own[0].shape, complex) for _ in sides]
        catch = Exception if groups.comm.size == 1 else ParqbError
        with self._watch.phase("waiting"), together(groups.world, catch), self._watch.phase("solves"):
            for column, index in self._turns:
                shift, before = self._shifts[index], solver.counts["iterations"]
                for side, solutions in enumerate(found):
                    self._between_solves(groups.comm)
                    rhs = own[side][:, column]
                    guess = own[len(sides) + side][:, column] if guesses else None
                    if not shift.imag:
                        rhs, guess = rhs.real, None if guess is None else guess.real
                    solutions[:, column] = solver.solve(
                        shift, rhs, transpose=side == 1, guess=guess, tolerance=tolerance
                    ).velocity
                self._iterations[index] += (solver.counts["iterations"] - before) / groups.comm.size
        # The next stage starts with the shift whose set-up is certain to be there still.
        self._turns.reverse()
        with self._watch.phase("exchange"):
            return [groups.collect(self._layout, block, self._group_of_shift) for block in found]

    def counts(self) -> Counter[str]:
        """Set-ups, solves and Krylov iterations of all groups."""
        own = self._solver.counts if self._groups.comm.rank == 0 else Counter()
        return sum(self._groups.world.allgather(own), Counter())

    def free_solver(self) -> None:
        """Give back the memory of the factorisations, once no more solves will come."""
        self._solver.destroy()

    def destroy(self) -> None:
        self.free_solver()
        if self.plan.groups > 1:
            self._solver.pencil.destroy()
        self._groups.destroy()
