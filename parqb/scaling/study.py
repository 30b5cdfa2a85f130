"""The measured and the predicted points of a study, as a table."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from parqb.files import atomic_write
from parqb.scaling.checked_model import CheckedCostModel
from parqb.scaling.model import CostModel, Network
from parqb.scaling.reports import ACCELERATED, PHASES, PLAIN, TARGET, Measurement

MEASURED, OVERSUBSCRIBED, PREDICTION = "measured", "oversubscribed", "prediction"
_DOUBLINGS = 5


@dataclass(frozen=True)
class Point:
    kind: str
    ranks: int
    groups: int
    phases: dict[str, float]
    run: Measurement | None = None

    @property
    def seconds(self) -> float:
        return sum(self.phases.values())


class Study:
    """`runs` are in ascending order of ranks. `predict` is by default five doublings of the largest.

    In a `weak` study the system grows with the ranks, and a speed-up is that of the velocities a second.
    """

    def __init__(
        self,
        runs: Sequence[Measurement],
        network: Network,
        predict: Sequence[int] | None = None,
        groups: int | None = None,
        weak: bool = False,
    ) -> None:
        self.work, self.weak = runs[0].work, weak
        self.points = [
            Point(
                OVERSUBSCRIBED if r.oversubscribed else MEASURED,
                r.ranks,
                r.ensemble_groups or len(r.group_sizes),
                r.phases,
                r,
            )
            for r in runs
        ]
        sound = self.of_kind(MEASURED)
        self.base = (sound or self.points)[0]
        """What the speed-up is relative to."""
        self.assumptions: list[str] = []
        if sound and not weak:
            model = (CheckedCostModel if self.work["kind"] == TARGET else CostModel)(runs, network, groups)
            self.assumptions = model.assumptions()
            for ranks in predict or [sound[-1].ranks * 2 ** (k + 1) for k in range(_DOUBLINGS)]:
                sizes = model.group_sizes(ranks)
                self.points.append(Point(PREDICTION, ranks, len(sizes), model.phases(sizes)))

    def of_kind(self, kind: str) -> list[Point]:
        return [point for point in self.points if point.kind == kind]

    def _size(self, point: Point) -> int:
        return int((self.work if point.run is None else point.run.work)["n_v"])

    def speed_up(self, point: Point) -> float:
        return self.base.seconds / point.seconds * self._size(point) / self._size(self.base)

    def efficiency(self, point: Point) -> float:
        return self.speed_up(point) * self.base.ranks / point.ranks

    def title(self) -> str:
        size = "weak scaling from n_v = {n_v}" if self.weak else "n_v = {n_v}"
        work = {
            PLAIN: "r = {order}, {full_sweeps} plain sweep(s)",
            ACCELERATED: "r = {order}, accelerated",
            TARGET: "to an error target",
        }[self.work["kind"]]
        return f"{size}, {work}, {{solver}} solver".format(**self.work)

    def lines(self) -> list[str]:
        lines = [
            self.title(),
            f"{'ranks':>6} {'groups':>6} {'seconds':>9} {'speed-up':>8} {'efficiency':>10}",
        ]
        lines += [
            f"{p.ranks:6} {p.groups:6} {p.seconds:9.4g} {self.speed_up(p):8.2f} "
            f"{self.efficiency(p):10.0%}  {p.kind}"
            for p in self.points
        ]
        if self.of_kind(OVERSUBSCRIBED):
            lines.append(
                "Oversubscribed runs had more ranks than cores. They are left out of the cost model."
            )
        if self.weak:
            return [*lines, "There is no prediction: the cost model covers one system only."]
        if not self.assumptions:
            return [*lines, "There is no prediction, because every run was oversubscribed."]
        return [
            *lines,
            "The predictions come from a cost model:",
            *(f"  {line}" for line in self.assumptions),
        ]

    def write_csv(self, path: Path) -> None:
        with atomic_write(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            further = [name for name in self.base.phases if name not in PHASES]
            header = ["kind", "ranks", "groups", "seconds", "speed_up", "efficiency", *PHASES]
            header += ["total_seconds", "peak_rss_bytes", "assumptions", *further]
            writer.writerow([*header, "n_v", "order", "full_sweeps"])
            for point in self.points:
                figures = [point.seconds, self.speed_up(point), self.efficiency(point)]
                figures += [point.phases[name] for name in PHASES]
                row = [point.kind, point.ranks, point.groups, *(f"{figure:.6g}" for figure in figures)]
                more = [*(f"{point.phases[name]:.6g}" for name in further), self._size(point)]
                if (run := point.run) is None:
                    writer.writerow(
                        [*row, "", "", "; ".join(self.assumptions), *more, self.work.get("order", ""), ""]
                    )
                else:
                    whole_run = f"{run.total_seconds:.6g}", run.peak_bytes
                    writer.writerow([*row, *whole_run, "", *more, run.order, run.full_sweeps])
