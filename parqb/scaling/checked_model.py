"""A cost model of a reduction to an error target. docs/how-to/scaling.md has its formulas."""

import math
from collections.abc import Sequence

from parqb.scaling.model import Network
from parqb.scaling.reports import Measurement
from parqb.solvers.grouping import (
    ENSEMBLE_SHIFTS,
    REFERENCE_SHIFTS,
    SPEED_EXPONENT,
    even_groups,
    most_groups,
    speeds,
)

_ROW_PHASES = ("exchange", "contractions", "projection", "orthogonalisation", "residuals", "compression")
_RUN_PHASES = ("reference_simulation", "fitting")
_RUNS_AT_ONCE = 12
"""About how many runs of a small model a round has to share out."""


class CheckedCostModel:
    """Extrapolates from the run on the most ranks that is not oversubscribed. There must be one.

    `groups` is the most groups of the predictions. By default they are those that parqb would choose.
    """

    def __init__(self, runs: Sequence[Measurement], network: Network, groups: int | None = None) -> None:
        self.runs = [run for run in runs if not run.oversubscribed]
        self._base, self._network, self._groups = self.runs[-1], network, groups
        self._exponent = SPEED_EXPONENT.get(self._base.work["solver"], 0.5)

    def _layout(self, ranks: int, full_runs: bool) -> tuple[int, ...]:
        base, work = self._base, self._base.work
        if ranks == base.ranks:
            return even_groups(ranks, min(base.ensemble_groups, ranks)) if full_runs else base.group_sizes
        shifts = ENSEMBLE_SHIFTS if full_runs else REFERENCE_SHIFTS
        usual = most_groups(work["solver"], shifts, ranks, work["n_v"])
        return even_groups(ranks, min(self._groups or usual, ranks))

    def group_sizes(self, ranks: int) -> tuple[int, ...]:
        """Those of the full runs if there are any, and otherwise those of the reference's solves."""
        return self._layout(ranks, self._base.ensemble_groups > 0)

    def _speed(self, name: str, ranks: int) -> float:
        """How many times as fast as one rank they do a phase's shared work."""
        if name in _ROW_PHASES:
            return ranks
        if name in _RUN_PHASES:
            return min(ranks, _RUNS_AT_ONCE)
        if name in ("solves", "frequency_response"):
            return float(speeds(self._layout(ranks, False), self._exponent).sum())
        if name in ("full_runs", "waiting"):
            return float(speeds(self.group_sizes(ranks), self._exponent).sum())
        return 1.0

    def _message_seconds(self, name: str, ranks: int) -> float:
        exchanges, summed = (self._base.overheads[what][name] for what in ("exchanges", "summed_bytes"))
        return math.ceil(math.log2(ranks)) * self._network.seconds(exchanges, summed)

    def phases(self, group_sizes: Sequence[int]) -> dict[str, float]:
        """The seconds of each phase, averaged over the ranks."""
        base, ranks, found = self._base, sum(group_sizes), {}
        for name, seconds in base.phases.items():
            serial = min(seconds, base.overheads["serial_seconds"][name])
            shared = max(0.0, seconds - serial - self._message_seconds(name, base.ranks))
            shared *= self._speed(name, base.ranks) / self._speed(name, ranks)
            found[name] = serial + shared + self._message_seconds(name, ranks)
        return found

    def assumptions(self) -> list[str]:
        base, origin = self._base, f"extrapolated from the run on {self._base.ranks} rank(s)"
        if misses := [
            abs(sum(self.phases(run.group_sizes).values()) / run.seconds - 1) for run in self.runs[:-1]
        ]:
            origin += f"; it misses the other runs by at most {max(misses):.0%}"
        serial = sum(base.overheads["serial_seconds"].values())
        return [
            origin,
            f"the same rounds, checks and order, and {serial:.3g} s on rank 0 alone (measured)",
            self._network.assumption(),
            f"in-group speed-up g^{self._exponent:.2f} on g ranks, and equal loads of the groups (assumed)",
            f"runs of small models occupy at most {_RUNS_AT_ONCE} ranks (assumed)",
            "every rank has a core, and the memory and its bandwidth of the measured runs",
        ]
