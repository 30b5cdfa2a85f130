"""A cost model of the sweeps, fitted to measured runs. docs/how-to/scaling.md has its formulas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar, nnls

from parqb.parallel.shares import TSQR_FAN_IN, recycler_share
from parqb.scaling.reports import Measurement
from parqb.solvers.grouping import SPEED_EXPONENT, deal_by_cost, even_groups, most_groups, span, speeds

_ROW_PHASES = ("contractions", "projection", "orthogonalisation", "recycling", "mixing")
_SERIAL_PHASES = ("small_matrices", "other")
# In one Krylov iteration, about: the halos of all products and levels, and the sums.
_HALOS, _SUMS = 16, 5


@dataclass(frozen=True)
class Network:
    latency: float
    """Seconds for each message."""
    bandwidth: float
    """Bytes a second for each rank."""

    def seconds(self, messages: float, size: float) -> float:
        return messages * self.latency + size / self.bandwidth

    def assumption(self) -> str:
        return (
            f"latency {self.latency * 1e6:g} µs and bandwidth {self.bandwidth / 1e9:g} GB/s a rank (assumed)"
        )


class CostModel:
    """Oversubscribed runs are left out, and at least one other must be given.

    `groups` is the group count of the predictions. By default it is the one that parqb would choose.
    """

    def __init__(self, runs: Sequence[Measurement], network: Network, groups: int | None = None) -> None:
        self.runs = runs = [run for run in runs if not run.oversubscribed]
        self._network, self._groups, self._work = network, groups, runs[0].work
        self.shifts = round(float(np.median([run.shifts for run in runs])))
        self._exponent_fitted = len({tuple(sorted(set(run.group_sizes))) for run in runs}) > 1
        self.exponent = self._fit_exponent()
        self.shift_seconds = float(np.exp(self._log_work(self.exponent).mean())) / self.shifts
        """What one shift costs one rank, over all sweeps."""
        farmed = [run for run in runs if len(run.group_sizes) > 1]
        self._farming_measured = bool(farmed)
        self.imbalance = _mean([self._imbalance(run) for run in farmed])
        """How much longer the slowest group takes than equal shifts would make it, in shifts."""
        self._packing = _mean([self._local(run, "exchange") * run.ranks for run in farmed])
        self._parts = {
            name: self._fit_parts(name) for name in runs[0].phases if name in _ROW_PHASES + _SERIAL_PHASES
        }
        # Fewer groups than usual mean that a smaller one lacks the memory, or that the user wants it so.
        held = [min(run.group_sizes) for run in runs if len(run.group_sizes) < self._usual_groups(run.ranks)]
        self._smallest_group = min(held, default=1)

    def _usual_groups(self, ranks: int) -> int:
        return most_groups(self._work["solver"], self._work["order"], ranks, self._work["n_v"])

    def _log_work(self, exponent: float) -> np.ndarray:
        """The one-rank time of the solves that each run implies. The right exponent makes them agree."""
        return np.log([run.solve_seconds @ speeds(run.group_sizes, exponent) for run in self.runs])

    def _fit_exponent(self) -> float:
        if not self._exponent_fitted:
            return SPEED_EXPONENT.get(self._work["solver"], 0.5)
        return float(minimize_scalar(lambda e: self._log_work(e).var(), bounds=(0, 1), method="bounded").x)

    def _imbalance(self, run: Measurement) -> float:
        pace = speeds(run.group_sizes, self.exponent)
        taken = (run.phases["solves"] + run.phases["waiting"]) * self.shifts / (run.solve_seconds @ pace)
        return (taken - span(self.shifts, pace)) / _exposure(pace)

    def exchanged_bytes(self, group_sizes: Sequence[int]) -> np.ndarray:
        """What each rank sends to others: its rows of all right-hand sides, and of its group's solutions."""
        ranks, sizes = sum(group_sizes), np.array(group_sizes)
        dealt = np.bincount(
            deal_by_cost(np.ones(self.shifts), speeds(group_sizes, self.exponent)), minlength=len(sizes)
        )
        shares = (1 / ranks + np.repeat(dealt / self.shifts / sizes, sizes)) / 2
        # About one part in P is for the rank itself.
        return self.runs[0].exchanged_bytes * shares * (1 - 1 / ranks) * (len(sizes) > 1)

    def _serial_growth(self, name: str, ranks: int) -> float:
        """How a phase's unshared work varies with the ranks: the recycler's grows with TSQR's tree."""
        if name != "recycling":
            return 1.0
        shape = self._work["n_v"], self._work["order"]
        return recycler_share(ranks, *shape)[1] / recycler_share(1, *shape)[1]

    def _message_seconds(self, group_sizes: Sequence[int]) -> dict[str, float]:
        ranks, groups, r = sum(group_sizes), len(group_sizes), self._work["order"]
        sweeps, levels, cost = self.runs[0].full_sweeps, math.ceil(math.log2(ranks)), self._network.seconds
        factors = min(ranks - 1, (TSQR_FAN_IN - 1) * math.ceil(levels / math.log2(TSQR_FAN_IN)))
        # The fitted speed of a group already pays for the messages of the largest one that was measured.
        largest_measured = max(max(run.group_sizes) for run in self.runs)
        more = max(0, _krylov_messages(max(group_sizes)) - _krylov_messages(largest_measured))
        return {
            "solves": cost(more * self.runs[0].krylov_iterations / groups, 0),
            # Four blocks go out and come back in a sweep, and a rank has a piece for each group.
            "exchange": cost(8 * sweeps * groups, self.exchanged_bytes(group_sizes).mean())
            if groups > 1
            else 0.0,
            "contractions": sweeps * levels * cost(2, 2 * 8 * r**3),
            "projection": sweeps * levels * cost(4, 2 * 8 * r**2),
            # For V and for W, triangular factors go up TSQR's tree, and blocks come back.
            "orthogonalisation": sweeps * 4 * cost(factors, 8 * r * min(factors * r, self._work["n_v"])),
        }

    def _local(self, run: Measurement, name: str) -> float:
        return max(0.0, run.phases[name] - self._message_seconds(run.group_sizes).get(name, 0.0))

    def _fit_parts(self, name: str) -> tuple[float, float]:
        """The seconds of a phase that the ranks share, and those that they do not."""
        ranks = np.array([run.ranks for run in self.runs], float)
        seconds = np.array([self._local(run, name) for run in self.runs])
        if len(self.runs) == 1 and name in _ROW_PHASES:
            return seconds[0] * ranks[0], 0.0
        if len(self.runs) == 1 or name == "small_matrices":
            return 0.0, seconds.mean()
        weights = 1 / np.array([run.seconds for run in self.runs])
        growth = np.array([self._serial_growth(name, run.ranks) for run in self.runs])
        shared, serial = nnls(np.column_stack([weights / ranks, weights * growth]), weights * seconds)[0]
        return shared, serial

    def group_sizes(self, ranks: int) -> tuple[int, ...]:
        groups = self._groups or min(self._usual_groups(ranks), max(1, ranks // self._smallest_group))
        return even_groups(ranks, min(groups, ranks))

    def phases(self, group_sizes: Sequence[int]) -> dict[str, float]:
        """The seconds of each phase, averaged over the ranks."""
        ranks, pace = sum(group_sizes), speeds(group_sizes, self.exponent)
        busy = self.shift_seconds * self.shifts / pace.sum()
        last = self.shift_seconds * (span(self.shifts, pace) + self.imbalance * _exposure(pace))
        local = {
            name: shared / ranks + serial * self._serial_growth(name, ranks)
            for name, (shared, serial) in self._parts.items()
        }
        local |= {"solves": busy, "waiting": max(0.0, last - busy)}
        local["exchange"] = self._packing / ranks if len(pace) > 1 else 0.0
        messages = self._message_seconds(group_sizes)
        return {name: float(local[name] + messages.get(name, 0.0)) for name in self.runs[0].phases}

    def assumptions(self) -> list[str]:
        counts = ", ".join(str(run.ranks) for run in self.runs)
        miss = max(abs(sum(self.phases(run.group_sizes).values()) / run.seconds - 1) for run in self.runs)
        if len(self.runs) > 1:
            fit = f"fitted to the runs on {counts} ranks, which it misses by at most {miss:.0%}"
            fit += " (two runs are too few to test it)" if len(self.runs) == 2 else ""
        else:
            fit = f"taken from one run, on {counts} rank(s), so no speed-up in it is measured"
        chosen = f"at most {self._groups} group(s)" if self._groups else "groups as parqb chooses them"
        if not self._groups and self._smallest_group > 1:
            chosen += f", of at least {self._smallest_group} ranks"
        return [
            fit,
            self._network.assumption(),
            f"in-group speed-up g^{self.exponent:.2f} on g ranks ({_origin(self._exponent_fitted)})",
            f"{self.shifts} whole shifts a sweep, with an imbalance of {self.imbalance:.2f} shifts "
            f"({_origin(self._farming_measured)})",
            f"{chosen}; every rank has a core, and the memory and its bandwidth of the measured runs",
        ]


def _krylov_messages(ranks: int) -> int:
    """How many follow one another in an iteration of a group."""
    return _HALOS * (ranks > 1) + _SUMS * math.ceil(math.log2(ranks))


def _exposure(pace: np.ndarray) -> float:
    """The delay from an imbalance of one shift: none for a single group, and a whole shift for many."""
    return float((1 - 1 / len(pace)) / pace.mean())


def _mean(values: Sequence[float]) -> float:
    return max(0.0, float(np.mean(values))) if values else 0.0


def _origin(fitted: bool) -> str:
    return "fitted" if fitted else "assumed"
