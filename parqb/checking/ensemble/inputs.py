"""The inputs of an ensemble. Full runs are few, so more of them go where models fail."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parqb.checking.ranges import Draw, InputRange, slowed
from parqb.rom.trajectory import RecordedInput
from parqb.rom.validity import Extent, roughness_of

KINDS = 8
"""So many draws in a row hold every kind."""
_RESONANT, _BAND_EDGE, _RELEASED, _SWEPT = range(4, 8)
RELEASED_BY = 0.3
"""The share of its run after which a released input is zero."""


@dataclass(frozen=True, eq=False)
class EnsembleRange(InputRange):
    """Every run has the whole length. Half of the draws have the full amplitude, and are of four kinds.

    They oscillate near the resonance, or at the band's edge, or sweep through the band, or disturb the flow
    and then release it. A draw with an entry in `parents` is a variation of that earlier one. The inputs of
    the user's `recorded` runs belong to the range too. Their `pieces` are the draws with negative numbers.
    """

    parents: dict[int, int] = field(default_factory=dict)
    recorded: list[RecordedInput] = field(default_factory=list)
    pieces: dict[int, Draw] = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        record = super().record()
        for run in self.recorded:
            record["amplitude"] = np.maximum(record["amplitude"], abs(run.values).max(axis=0)).tolist()
            record["duration"] = max(record["duration"], float(run.times[-1]))
        return record

    def extent(self) -> Extent:
        extent, record = super().extent(), self.record()
        for run in self.recorded:
            share, jump = roughness_of(run, record["bandwidth"], np.array(record["amplitude"]))
            extent["least"] = np.minimum(extent["least"], run.values.min(axis=0)).tolist()
            extent["greatest"] = np.maximum(extent["greatest"], run.values.max(axis=0)).tolist()
            extent["fast_share"], extent["jump"] = max(extent["fast_share"], share), max(extent["jump"], jump)
        return extent

    def biased_points(self, seed: int) -> list[list[float]]:
        """Oscillations about a held input. That shifts the mean flow, and with it the flow's own motion."""
        if self.amplitude is None:
            return []
        random, biases = np.random.default_rng([seed, 4]), np.outer([0.35, 0.55, 0.7, 0.85], [1, -1]).ravel()
        shares = (random.permutation(len(biases)) + 1) / len(biases)
        tones = zip(shares * self.bandwidth, biases, strict=True)
        return [self.biased_tone(frequency, bias, random).tolist() for frequency, bias in tones]

    def is_released(self, number: int) -> bool:
        return self._kind(number) == _RELEASED

    def _kind(self, number: int) -> int | None:
        special = number < self.corners or number in self.parents or number in self.points
        return None if special else (number - self.corners) % KINDS

    def draw(self, seed: int, number: int) -> Draw:
        if number in self.pieces:
            return self.pieces[number]
        random, kind = np.random.default_rng([seed, number, 1]), self._kind(number)
        if number in self.parents:
            return Draw(self._near(random, self.draw(seed, self.parents[number]).values), 1.0)
        if self.amplitude is None or kind not in (_RESONANT, _BAND_EDGE, _RELEASED, _SWEPT):
            values = super().draw(seed, number).values
        else:
            t = self.sample_times(self.duration, self.bandwidth)
            values = np.column_stack([peak * self._sine(random, kind, t) for peak in self.amplitude])
        if kind == _RELEASED:
            end = random.uniform(0.5, 1) * RELEASED_BY
            values = values * _ramp(2 - 2 * np.linspace(0, 1 / end, len(values)))[:, None]
        return Draw(values, 1.0)

    def _share(self, random: np.random.Generator) -> float:
        return 1.0

    def _sine(self, random: np.random.Generator, kind: int, t: np.ndarray) -> np.ndarray:
        first = last = random.uniform(0.1, 1) * self.bandwidth
        if kind == _BAND_EDGE:
            first = last = random.uniform(0.85, 1) * self.bandwidth
        elif kind == _SWEPT:
            last = random.uniform(0, 1) * self.bandwidth
        elif 0 < self.resonance < self.bandwidth:
            first = last = min(random.uniform(0.9, 1.15) * self.resonance, self.bandwidth)
        phase = random.choice([0, np.pi, random.uniform(0, 2 * np.pi)])
        return np.sin((first + (last - first) * t / (2 * t[-1])) * t + phase)

    def _near(self, random: np.random.Generator, values: np.ndarray) -> np.ndarray:
        """A little slower, perhaps of the other sign, and with a weak sine mixed in."""
        values = slowed(values, random.uniform(0.85, 1))
        if self.amplitude is None:
            return values * random.uniform(0.85, 1, values.shape[1])
        t, share = np.linspace(0, self.duration, len(values)), random.uniform(0, 0.2)
        sines = np.column_stack([peak * self._sine(random, _SWEPT, t) for peak in abs(values).max(axis=0)])
        return random.choice([-1, 1, 1]) * (1 - share) * values + share * sines


def _ramp(s: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(s, 0, 1)) ** 2
