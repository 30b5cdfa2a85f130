"""Scales for the equations and the states of a whole system that do not depend on the units it came in.

Dividing row and column i by √|E_ii| leaves one freedom for each state, the similarity
M_ij ↦ M_ij exp(d_j − d_i). Three steps fix d.

1. States that act on each other are scaled so that |M_ij| = |M_ji|, along a spanning forest of the strongest
   such pairs. Those of E11 and of the constraint come first, so a discretised flow regains its symmetry.
   Within a tree, Osborne's iteration (J. ACM 7, 1960) evens out rows that still exceed their columns.
2. Each tree is scaled so that the inputs reach it as strongly as the outputs see it, also through H and N.
3. Single states that are still far more reachable or observable than any that matters are pulled in.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse import bmat, coo_matrix, csr_matrix, diags
from scipy.sparse import csgraph as graphs
from scipy.sparse.linalg import SuperLU, splu

LOPSIDED = 32.0
"""A row that is this many times larger than it need be is badly scaled."""
MASS_JUMP, MASS_SPREAD = 2.0**12, 2.0**40
"""How far the masses of a graded mesh may differ between neighbours, and overall."""

_HIDDEN = 1e3
"""The largest reach times the largest visibility may exceed that product at any one state by this factor."""
_STIFF = 1e7
"""A state that is this much faster than most must be scaled well, or its rounding swamps them."""
_LEEWAY = 10.0
_WEAKEST_PAIR = 1e-6
_MOST_SHIFTS, _MOST_SWEEPS = 16, 400
_MOST_WORK = 1e9
"""Operations for one banded factorisation, and for all of Osborne's sweeps."""


class Tensor(NamedTuple):
    """H(a ⊗ b)[i] += value · a[j] · b[k]."""

    i: np.ndarray
    j: np.ndarray
    k: np.ndarray
    value: np.ndarray


class WholeSystem(NamedTuple):
    """`B` and `C` cover the velocities and then the pressures. `forces` are any others, such as f."""

    E11: csr_matrix
    A11: csr_matrix
    A12: csr_matrix
    A21: csr_matrix
    B: np.ndarray
    C: np.ndarray
    H: Tensor | None = None
    N: Sequence[csr_matrix] = ()
    forces: Sequence[np.ndarray] = ()
    steady_guess: np.ndarray | None = None


def _between(left: np.ndarray, matrix: csr_matrix, right: np.ndarray) -> csr_matrix:
    return csr_matrix(diags(left, shape=(len(left),) * 2) @ matrix @ diags(right, shape=(len(right),) * 2))


def _pairs(matrix: csr_matrix) -> csr_matrix:
    """√(M_ij M_ji), which no similarity changes."""
    return csr_matrix(matrix.multiply(matrix.T)).sqrt()


def _pivot_rows(E: csr_matrix) -> np.ndarray | None:
    """For each state, the equation that holds its derivative. None if E is singular by its pattern."""
    if E.diagonal().all():
        return np.arange(E.shape[0])
    costs = csr_matrix(abs(E).T)
    costs.eliminate_zeros()
    costs.data = np.round(4096 - np.log2(costs.data))
    with suppress(ValueError):
        return graphs.min_weight_full_bipartite_matching(costs)[1]
    return None


class _Graph:
    """The system with unit masses, with the pressures as further states. Equation i belongs to state i."""

    def __init__(self, system: WholeSystem, pivots: np.ndarray) -> None:
        self.system, self.pivots, self.n_v = system, pivots, len(pivots)
        E, A, H = system.E11[pivots], system.A11, system.H
        if H is not None and (v := system.steady_guess) is not None:
            entries = np.r_[H.value * v[H.j], H.value * v[H.k]], (np.r_[H.i, H.i], np.r_[H.k, H.j])
            A = A + csr_matrix(entries, shape=A.shape)
        self.masses = abs(E.diagonal())
        A12 = system.A12[pivots]
        schur = abs(system.A21.multiply(A12.T)) @ (1 / self.masses)
        self.weights = w = np.r_[self.masses, np.where(schur > 0, schur, 1)] ** -0.5

        def joined(block: csr_matrix, right: csr_matrix, below: csr_matrix) -> csr_matrix:
            return _between(w, bmat([[block, right], [below, None]]) if len(schur) else block, w)

        no_constraint = csr_matrix(A12.shape), csr_matrix(system.A21.shape)
        self.E, self.A = joined(E, *no_constraint), joined(A[pivots], *no_constraint)
        self.constraint = joined(csr_matrix(E.shape), A12, system.A21)

        rates = _pairs(abs(self.A)).max(axis=1).toarray().ravel()
        rates[self.n_v :] = (_pairs(abs(self.constraint)).power(2) @ rates)[self.n_v :]
        typical = np.exp(np.log(rates[rates > 0]).mean()) if rates.any() else 1.0
        self.rates = np.where(rates > 0, rates, typical)
        self.ties = abs(self.E) + abs(self.constraint)
        self.sizes = (abs(self.A) + _between(self.rates**0.5, self.ties, self.rates**0.5)).tocoo()

    def sums(self, d: np.ndarray, counted: np.ndarray | bool = True) -> np.ndarray:
        """Of each row and of each column, over the `counted` entries."""
        M = self.sizes
        entries = counted * M.data * np.exp(np.minimum(d[M.col] - d[M.row], 300))
        return np.array([np.bincount(index, entries, len(d)) for index in (M.row, M.col)]) + self.rates / 8

    def evened(
        self, d: np.ndarray, *, counted: np.ndarray | bool = True, free: np.ndarray | bool = True
    ) -> np.ndarray:
        """After Osborne's iteration on the `free` states, until each row is within twice its column."""
        for _ in range(int(np.clip(_MOST_WORK / 20 / self.sizes.nnz, 20, _MOST_SWEEPS))):
            excess = free * np.subtract(*np.log(self.sums(d, counted)))
            excess -= np.clip(excess, -np.log(2), np.log(2))
            if abs(excess).max() < 0.02:
                break
            d = d + excess / 3
        return d

    def symmetrised(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """d, the tree of each state, and whether d makes E11 and the constraint one symmetric whole."""
        size, A = len(self.rates), _between(self.rates**-0.5, abs(self.A), self.rates**-0.5)
        of_ties, of_A = _pairs(self.ties), _pairs(A)
        for strengths, rank in ((of_ties, 1), (of_A, 100)):
            # Whole numbers, so that rounding does not choose among equally strong pairs.
            costs = rank + np.floor(abs(1.37 - 2 * np.log(strengths.data + 1e-300)))
            strengths.data = costs * (strengths.data > _WEAKEST_PAIR)
            strengths.eliminate_zeros()
        forest = graphs.minimum_spanning_tree(of_ties + of_A - of_A.multiply(of_ties > 0))
        count, tree = graphs.connected_components(forest, directed=False)
        roots = np.unique(tree, return_index=True)[1]
        parents = graphs.dijkstra(
            forest, directed=False, indices=roots, return_predecessors=True, min_only=True
        )[1]
        own = np.arange(size)
        parents = np.where(parents < 0, own, parents)
        is_tie = np.ravel(of_ties[own, parents]) > 0
        up, down = (
            np.where(is_tie, np.ravel(self.ties[i, j]), np.ravel(A[i, j]))
            for i, j in ((own, parents), (parents, own))
        )
        d = np.log(np.divide(up, down, np.ones(size), where=parents != own)) / 2
        while (parents != parents[parents]).any():
            d, parents = d + d[parents], parents[parents]
        d -= (np.bincount(tree, d) / np.bincount(tree))[tree]
        if count > 1 or is_tie.sum() < size - 1:
            return d, tree, False
        ties = _between(np.exp(-d), self.ties, np.exp(d))
        return d, tree, bool(abs(ties - ties.T).max() < 1e-3)

    def is_cheap_to_factorise(self) -> bool:
        pattern = csr_matrix(self.sizes + self.sizes.T)
        place = np.argsort(graphs.reverse_cuthill_mckee(pattern, symmetric_mode=True))
        widths = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
        return bool(np.square(widths, dtype=float).sum() <= _MOST_WORK)


class _Responses:
    """How strongly the inputs reach each state, and the outputs see it, at real shifts s.

    They are |(s E − A)⁻¹ B| and |(s E − A)⁻ᵀ Cᵀ|. Elimination along the diagonal is the same in any units.
    """

    def __init__(self, graph: _Graph, d: np.ndarray) -> None:
        self._graph, system, w = graph, graph.system, graph.weights[:, None]
        rates = graph.sums(graph.evened(d))[0]
        fastest, slowest = rates.max(), rates.min() / (10 * graph.n_v**2)
        count = int(min(2 + np.log10(fastest / slowest), _MOST_SHIFTS))
        is_pressure = np.arange(len(d)) >= graph.n_v
        self.shifts: list[float] = []
        self._factors: list[SuperLU] = []
        for shift in 0.937 * np.geomspace(fastest, slowest, count):
            slack = diags(1e-8 * is_pressure / (shift + graph.rates))
            with suppress(RuntimeError):  # The shift is a pole.
                K = (shift * graph.E - graph.A - graph.constraint + slack).tocsc()
                self._factors.append(splu(K, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}))
                self.shifts.append(shift)
        self.seen = self._solved(w * system.C.T, "T")
        self.reached = self._solved(w * np.vstack([system.B[graph.pivots], system.B[graph.n_v :]]))
        self._add_nonlinear_terms(np.exp(-np.clip(d[: graph.n_v], -300, 300)))

    def _solved(self, block: np.ndarray, transpose: str = "N") -> np.ndarray:
        """[shift, state]: the largest response to a few mixtures of the columns."""
        if block.shape[1] > 4:
            block = block @ np.random.default_rng(0).standard_normal((block.shape[1], 4))
        responses = [abs(factors.solve(block, transpose)).max(axis=1) for factors in self._factors]
        return np.reshape(responses, (-1, len(block)))[:, : self._graph.n_v]

    def _driven(self, forces: list[np.ndarray], transpose: str = "N") -> np.ndarray:
        """[shift, state]: the response to each shift's own force, which is in the user's units."""
        graph, found = self._graph, []
        for factors, force in zip(self._factors, forces, strict=True):
            force = np.pad(
                force[graph.pivots] if transpose == "N" else force, (0, len(graph.rates) - graph.n_v)
            )
            found.append(abs(factors.solve(graph.weights * force, transpose))[: graph.n_v])
        return np.array(found)

    def _importance(self, reached: np.ndarray) -> np.ndarray:
        return self.shifts * (reached * self.seen).max(axis=1)

    def _forces(self, reached: np.ndarray, amplitude: float) -> list[np.ndarray]:
        system, n_v, H = self._graph.system, self._graph.n_v, self._graph.system.H
        forces = []
        for x in reached * self._graph.weights[:n_v]:
            forces.append(amplitude * sum((abs(N) @ x for N in system.N), np.zeros(n_v)))
            if H is not None:
                forces[-1] += np.bincount(H.i, abs(H.value) * x[H.j] * x[H.k], n_v)
        return forces

    def _adjoint_forces(self, amplitude: float) -> list[np.ndarray]:
        system, n_v, H = self._graph.system, self._graph.n_v, self._graph.system.H
        forces, w = [], self._graph.weights[:n_v]
        for x, y in zip(self.reached * w, (self.seen * w)[:, np.argsort(self._graph.pivots)], strict=True):
            forces.append(amplitude * sum((abs(N).T @ y for N in system.N), np.zeros(n_v)))
            if H is not None:
                tested = abs(H.value) * y[H.i] / 2
                forces[-1] += np.bincount(H.j, tested * x[H.k], n_v) + np.bincount(H.k, tested * x[H.j], n_v)
        return forces

    def _add_nonlinear_terms(self, to_symmetric: np.ndarray) -> None:
        """At the amplitude at which they begin to matter. Constant terms and v0 count as further inputs."""
        system, first = self._graph.system, self.reached
        for force in system.forces:
            if force.any():
                further = self._driven([force] * len(self.shifts))
                own, theirs = self._importance(further).max(), self._importance(first).max()
                if own and theirs:
                    self.reached = np.maximum(self.reached, further * (theirs / own))
        if system.H is None and not system.N:
            return
        first = self.reached
        second = self._driven(self._forces(first, 1.0))
        ratios = [
            (self._importance(first).max(), self._importance(second).max()),
            ((first * to_symmetric).max(), (second * to_symmetric * (first > 0)).max()),
        ]
        amplitude = min((linear / other for linear, other in ratios if linear and other), default=1.0) / 4
        self.reached, seen = amplitude * first, self.seen
        for _ in range(3):
            self.reached = np.maximum(amplitude * first, self._driven(self._forces(self.reached, amplitude)))
        for _ in range(3):
            self.seen = np.maximum(seen, self._driven(self._adjoint_forces(amplitude), "T"))

    def logarithms(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Of each state's reach and visibility over the shifts that matter. Their largest sum is zero."""
        importance = self._importance(self.reached)
        if not 0 < importance.max(initial=0.0) < np.inf:
            return None
        weights = np.sqrt(self.shifts * importance / importance.max())[:, None]
        reach, visibility = (np.log((weights * each).max(axis=0)) for each in (self.reached, self.seen))
        return reach - (reach + visibility).max(), visibility


def _by_responses(
    graph: _Graph, d: np.ndarray, tree: np.ndarray, reach: np.ndarray, visibility: np.ndarray
) -> np.ndarray:
    n_v, (reached, seen) = len(reach), np.full((2, tree.max() + 1), -np.inf)
    np.maximum.at(reached, tree[:n_v], reach - d[:n_v])
    np.maximum.at(seen, tree[:n_v], visibility + d[:n_v])
    is_reached, is_seen = np.isfinite(reached), np.isfinite(seen)
    shifts = np.where(is_reached, reached, 0) - np.where(is_seen, seen, 0)
    shifts /= 1 + (is_reached & is_seen)
    shifts[~(is_reached | is_seen)] = np.median(shifts[is_reached | is_seen])
    d = d + shifts[tree]
    d[:n_v] = np.clip(d[:n_v], reach - np.log(_LEEWAY), np.log(_LEEWAY) - visibility)
    return graph.evened(d, free=~(is_reached & is_seen)[tree])


def _has_uneven_masses(graph: _Graph, is_mesh: bool) -> bool:
    masses, links = graph.masses, coo_matrix(graph.system.A11[graph.pivots])
    jump = abs(np.log(masses[links.row] / masses[links.col])).max(initial=0.0)
    return jump > np.log(MASS_JUMP) or masses.max() > (MASS_SPREAD if is_mesh else MASS_JUMP) * masses.min()


def equilibrate(system: WholeSystem) -> tuple[np.ndarray, np.ndarray] | None:
    """The factors of the velocities' equations and the units of their states, or None if all is well."""
    if (pivots := _pivot_rows(system.E11)) is None:
        return None
    with np.errstate(all="ignore"):
        graph = _Graph(system, pivots)
        n_v, given = graph.n_v, np.zeros(len(graph.rates))
        d, tree, is_symmetric = graph.symmetrised()
        is_mesh, is_hidden = not tree.any(), False
        if is_symmetric or (is_mesh and np.ptp(d[:n_v]) < 1):
            is_hidden = np.ptp(d[:n_v]) > np.log(LOPSIDED)
        elif graph.is_cheap_to_factorise():
            d = graph.evened(d, counted=tree[graph.sizes.row] == tree[graph.sizes.col])
            if (found := _Responses(graph, d).logarithms()) is not None:
                is_hidden = found[0].max() + found[1].max() > np.log(_HIDDEN)
                is_hidden |= graph.rates.max() > _STIFF * np.median(graph.rates)
                d = _by_responses(graph, d, tree, *found)
            else:
                d = graph.evened(d)
        else:  # Symmetry alone would grade a convected quantity exponentially.
            d = graph.evened(given)
        given[n_v:] = d[n_v:] - np.median(d[:n_v])
        is_lopsided = (graph.sums(given) > LOPSIDED * graph.sums(d).max(axis=0))[:, :n_v].any()
        if not (is_hidden or is_lopsided or _has_uneven_masses(graph, is_mesh)):
            return None
        d = d[:n_v] - np.median(d[:n_v])
        scales = graph.weights[:n_v] * np.exp([-d, d])
    return (scales[0, np.argsort(pivots)], scales[1]) if np.isfinite(scales).all() and scales.all() else None
