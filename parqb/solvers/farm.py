"""Dealing a sweep's independent shifted solves to groups of ranks."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import ArrayLike

from parqb.errors import ParqbError, SolverError
from parqb.parallel.failure import on_root, together
from parqb.parallel.groups import Groups
from parqb.parallel.layout import total
from parqb.parallel.lifetime import Destroyable, destroyed_on_error
from parqb.parallel.runtime import COMPLEX, Comm
from parqb.parallel.timing import Stopwatch
from parqb.solvers import scalars
from parqb.solvers.choice import make_solver
from parqb.solvers.grouping import SPEED_EXPONENT, deal_by_cost, speeds
from parqb.solvers.pencil import Pencil
from parqb.solvers.plan import Plan
from parqb.solvers.shifted import TIGHT


class Farm(Destroyable):
    """Each group has its own copy of the pencil, and keeps its shifts for both stages of a sweep.

    Parameters
    ----------
    pencil : Pencil
    plan : Plan
        The solver, and the sizes of the groups.
    watch : Stopwatch
    between_solves : callable
        Called with the group's communicator. It may raise a `ParqbError` on all of that group.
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
            with destroyed_on_error(groups):
                pencil = pencil.copy_to(groups)
        self._solver = make_solver(pencil, plan.solver, plan.kept_shifts)
        self._shifts = np.zeros(0, complex)
        self._iterations = np.zeros(0)
        self._group_of_shift = np.zeros(0, int)
        self._turns: list[tuple[np.ndarray, np.ndarray]] = []
        """For each of this group's tasks: its columns among the group's own, and among all."""

    def _costs(self, shifts: np.ndarray) -> np.ndarray:
        costs = np.where((shifts.imag != 0) & (not COMPLEX), 4.0, 1.0)
        if self.plan.solver == "direct":
            return costs
        if not self._iterations.any():
            return costs * (1 + 3 / (1 + abs(shifts) / np.median(abs(shifts))))
        nearest = np.argmin(abs(shifts[:, None] - self._shifts), axis=1)
        return costs * (5 + self._iterations[nearest])

    def _tasks(self, shifts: np.ndarray) -> list[np.ndarray]:
        """The columns that are solved together: those of one shift, cut up while groups would stay idle."""
        tasks = [np.flatnonzero(shifts == shift) for shift in dict.fromkeys(shifts.tolist())]
        while len(tasks) < self.plan.groups and len(widest := max(tasks, key=len)) > 1:
            # An even cut keeps the pairs of real columns that complex PETSc solves as one.
            cut = max(1, (len(widest) + 2) // 4 * 2) if len(widest) > 2 else 1
            tasks = [task for task in tasks if task is not widest] + [widest[:cut], widest[cut:]]
        return tasks

    def begin(self, shifts: np.ndarray) -> None:
        """Deal new shifts, one for each column, by their expected cost.

        For Krylov solves that is the cost of the nearest shift last time. Equal shifts share a set-up, and
        so does a shift with its own earlier use, unless that has been displaced.
        """
        world, tasks = self._groups.world, self._tasks(shifts)
        self._iterations = total(world, self._iterations)
        pace = speeds(self.plan.group_sizes, SPEED_EXPONENT[self.plan.solver])

        def deal() -> np.ndarray:
            costs = self._costs(shifts)
            return deal_by_cost(np.array([costs[task].sum() for task in tasks]), pace)

        group_of_task = on_root(world, deal)
        self._group_of_shift = np.empty(len(shifts), int)
        for task, group in zip(tasks, group_of_task, strict=True):
            self._group_of_shift[task] = group
        self._shifts, self._iterations = shifts, np.zeros(len(shifts))
        own = np.flatnonzero(self._group_of_shift == self._groups.own)
        # With real PETSc, each change between real and complex shifts may cost a new analysis.
        tasks.sort(key=lambda task: scalars.width(shifts[task[0]]))
        self._turns = [(np.searchsorted(own, task), task) for task in tasks if task[0] in own]
        self._solver.release(keep=shifts[own].tolist())

    def _solve_in_batches(
        self,
        blocks: list[np.ndarray],
        unsolved: np.ndarray,
        tolerances: np.ndarray,
        transposed: Sequence[bool],
    ) -> None:
        """Replace what right-hand sides it can by their solutions, and strike those from `unsolved`."""
        comm, own = self._groups.comm, np.flatnonzero(self._group_of_shift == self._groups.own)
        for columns in self._solver.batches(shifts := self._shifts[own], tolerances.min()):
            for block, left, transpose in zip(blocks, unsolved, transposed, strict=False):
                self._between_solves(comm)
                solved, iterations = self._solver.solve_batch(shifts, block, columns, transpose, tolerances)
                left[columns] = ~solved
                self._iterations[own[columns]] += iterations / comm.size

    def _solve_singly(
        self,
        blocks: list[np.ndarray],
        unsolved: np.ndarray,
        guesses: list[np.ndarray],
        tolerances: np.ndarray,
        transposed: Sequence[bool],
    ) -> None:
        """The same for all that are left."""
        comm, solver = self._groups.comm, self._solver
        for turn, task in self._turns:
            shift, before = self._shifts[task[0]], solver.counts["iterations"]
            for index, block in enumerate(blocks):
                if not len(columns := turn[unsolved[index, turn]]):
                    continue
                self._between_solves(comm)
                rhs, guess = block[:, columns], guesses[index][:, columns] if guesses else None
                if not shift.imag:
                    rhs, guess = rhs.real, None if guess is None else guess.real
                block[:, columns] = solver.solve(
                    shift, rhs, transpose=transposed[index], guess=guess, tolerance=tolerances[columns].min()
                ).velocity
            self._iterations[task] += (solver.counts["iterations"] - before) / comm.size / len(task)

    def solve(
        self,
        blocks: Sequence[np.ndarray],
        guesses: Sequence[np.ndarray] = (),
        tolerance: ArrayLike = TIGHT,
        transposed: Sequence[bool] = (False, True),
        overwrite: bool = False,
    ) -> list[np.ndarray]:
        """Solve column i of each block with K(σ_i), or with its transpose where `transposed` says so.

        The shifts are those of the last `begin`. Of a column with a real shift, only the real part is read.
        With `overwrite`, the solutions may take the blocks' memory.
        """
        groups = self._groups
        with self._watch.phase("exchange"):
            own = [groups.deal(self._layout, block, self._group_of_shift) for block in (*blocks, *guesses)]
            self._watch.counts["exchanged_bytes"] += sum(b.nbytes for b in (*blocks, *blocks, *guesses))
        found = [block.astype(complex, order="C", copy=not overwrite) for block in own[: len(blocks)]]
        unsolved = np.ones((len(blocks), own[0].shape[1]), bool)
        tolerances = np.broadcast_to(tolerance, len(self._shifts))[self._group_of_shift == groups.own]
        catch = Exception if groups.comm.size == 1 else ParqbError
        with self._watch.phase("waiting"), together(groups.world, catch), self._watch.phase("solves"):
            if self._turns and not guesses:
                self._solve_in_batches(found, unsolved, tolerances, transposed)
            self._solve_singly(found, unsolved, own[len(blocks) :], tolerances, transposed)
        # The next stage starts with the shift whose set-up is certain to be there still.
        self._turns.reverse()
        with self._watch.phase("exchange"):
            return [groups.collect(self._layout, block, self._group_of_shift) for block in found]

    def solve_block(
        self, shifts: ArrayLike, block: np.ndarray, *, transpose: bool = False, tolerance: ArrayLike = TIGHT
    ) -> np.ndarray:
        """K(σ)⁻¹ block or K(σ)⁻ᵀ block, for one shift σ or one for each column. Collective.

        Parameters
        ----------
        shifts : complex or array of complex
        block : ndarray
            This rank's velocity rows of the right-hand sides.
        transpose : bool
            Solve with the plain transpose, without conjugation.
        tolerance : float or array of float
            The relative residual, for a Krylov solver. Like the shift, it may differ between columns.

        Returns
        -------
        ndarray
            This rank's rows of the velocities, as complex numbers.
        """
        if not block.shape[1]:
            return block.astype(complex)
        each = np.broadcast_to(np.asarray(shifts, complex), block.shape[1])
        # `solve` takes a column with a real shift to be real, so its imaginary part becomes a further one.
        split = np.flatnonzero((each.imag == 0) & np.iscomplexobj(block))
        self.begin(np.append(each, each[split]))
        columns = np.hstack([block, block[:, split].imag]) if len(split) else block
        tolerances = np.broadcast_to(tolerance, len(each))
        [found] = self.solve(
            [columns], tolerance=np.append(tolerances, tolerances[split]), transposed=[transpose]
        )
        found[:, split] += 1j * found[:, len(each) :]
        return found[:, : len(each)]

    def solve_near(
        self,
        shift: float,
        step: float,
        block: np.ndarray,
        *,
        transpose: bool = False,
        tolerance: float = TIGHT,
    ) -> np.ndarray:
        """Like `solve_block`, for real data and a real shift whose exact value does not matter.

        If it is an eigenvalue, or too near one, it moves right by `step`, then by a hundred times as much,
        and so on.
        """
        for move in (0.0, step, 1e2 * step):
            with suppress(SolverError):
                return self.solve_block(shift + move, block, transpose=transpose, tolerance=tolerance).real
        return self.solve_block(shift + 1e4 * step, block, transpose=transpose, tolerance=tolerance).real

    def set_up(self) -> None:
        """Make what a Krylov solver shares among all shifts, so that no later phase is charged with it."""
        with together(self._groups.world, ParqbError):
            self._solver.set_up()

    @contextmanager
    def off_the_record(self) -> Iterator[None]:
        """For solves that are not the method's. They are not counted, and their time is the caller's."""
        watch, counts, self._watch = self._watch, self._solver.counts.copy(), Stopwatch()
        try:
            yield
        finally:
            self._watch = watch
            self._solver.counts.clear()
            self._solver.counts.update(counts)

    def counts(self) -> Counter[str]:
        """Set-ups, solves and Krylov iterations of all groups."""
        own = self._solver.counts if self._groups.comm.rank == 0 else Counter()
        return sum(self._groups.world.allgather(own), Counter())

    def free_work_space(self) -> None:
        """Give back the Krylov vectors, before other work that needs much memory."""
        self._solver.free_work_space()

    def free_solver(self) -> None:
        """Give back the memory of the factorisations, until the next solve."""
        self._solver.destroy()

    def destroy(self) -> None:
        self.free_solver()
        self._groups.destroy()
