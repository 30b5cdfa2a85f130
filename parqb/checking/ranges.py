"""The inputs that a model is for, and random draws from them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from parqb.rom.validity import Extent, roughness

_SAMPLES = 4097
"""A draw is held as this many samples, or more, which are joined by straight lines."""
_SMALLEST = 0.01
"""The weakest draw, relative to the amplitude. Below it the flow is linear, and errors no longer change."""

CORNERS = 12

_SLOWEST = 0.7
"""The pace of the slowest version of an example."""
_TONES = 3
_KIND, _PLACE, _FREQUENCIES = 0, 1, slice(2, 2 + _TONES)
_PACE, _STRENGTH = 2, 3
"""Coordinates of a point. Then come a weight for each tone and input, and as many phases."""


class Draw(NamedTuple):
    values: np.ndarray
    """[sample, input], evenly spaced over the range's duration."""
    share: float
    """How much of that duration the run lasts."""
    recorded_sizes: np.ndarray | None = None
    """For a piece of a user's run, which starts anywhere: each output's root mean square over that run."""


@dataclass(frozen=True, eq=False)
class InputRange:
    """Runs of up to `duration`, with inputs of two kinds.

    If there is an `amplitude`: any with |u_k| ≤ amplitude[k] and frequencies up to `bandwidth`, each input
    on its own. And the sampled `signals` [signal, sample, input], also weaker and a little slower. With a
    `parameter` (least, greatest), one more input is a constant between these. The `resonance` is
    the frequency at which the flow answers most, if it is known to have one. A draw with an entry in `points`
    is no random one, but the input `at` that point.
    """

    amplitude: np.ndarray | None
    bandwidth: float
    duration: float
    signals: np.ndarray
    parameter: tuple[float, float] | None = None
    resonance: float = 0.0
    points: dict[int, list[float]] = field(default_factory=dict)

    @staticmethod
    def sample_times(duration: float, bandwidth: float = 0.0) -> np.ndarray:
        return np.linspace(0, duration, max(_SAMPLES, int(20 * bandwidth * duration)))

    def record(self) -> dict[str, Any]:
        """What a model keeps of its range. Signals have no stated bandwidth."""
        peaks = abs(self.signals).max(axis=(0, 1), initial=0.0)
        amplitude = peaks if self.amplitude is None else np.maximum(self.amplitude, peaks)
        return {
            "amplitude": amplitude.tolist(),
            "bandwidth": self.highest_frequency(),
            "duration": self.duration,
        }

    def extent(self) -> Extent:
        """The rest of what a model keeps: the inputs' signs, and how rough the signals are."""
        record, either_way = self.record(), 0.0 if self.amplitude is None else self.amplitude
        limits = self.duration, record["bandwidth"], np.array(record["amplitude"])
        share, jump = np.max([(0, 0), *(roughness(signal, *limits) for signal in self.signals)], axis=0)
        return {
            "least": np.minimum(self.signals.min(axis=(0, 1), initial=0.0), 0 - either_way).tolist(),
            "greatest": np.maximum(self.signals.max(axis=(0, 1), initial=0.0), either_way).tolist(),
            "fast_share": float(share),
            "jump": float(jump),
        }

    def longer(self, factor: int) -> Self:
        """For runs that last `factor` times as long. The signals go back and forth."""
        back_and_forth = [self.signals[:, :: (-1) ** turn][:, turn > 0 :] for turn in range(factor)]
        return replace(self, duration=factor * self.duration, signals=np.hstack(back_and_forth))

    def highest_frequency(self) -> float:
        """The bandwidth, or the frequency below which the signals have 99% of their energy, if higher."""
        highest = 0.0 if self.amplitude is None else self.bandwidth
        for signal in self.signals:
            mirrored = np.concatenate([signal, signal[-2:0:-1]])
            energy = np.cumsum((abs(np.fft.rfft(mirrored, axis=0)) ** 2).sum(axis=1))
            highest = max(highest, np.pi * (np.searchsorted(energy, 0.99 * energy[-1]) + 1) / self.duration)
        return float(highest)

    @property
    def corners(self) -> int:
        """Draws with a lower number than this are the extremes of the range."""
        return len(self.signals) + (0 if self.amplitude is None else CORNERS)

    def draw(self, seed: int, number: int) -> Draw:
        """The same on every rank. A corner's seed decides only the signs of several inputs."""
        if number in self.points:
            return self.at(np.array(self.points[number]))
        random = np.random.default_rng([seed, number])
        if number < len(self.signals):
            values, share = self.signals[number], 1.0
        elif self.amplitude is None or (number >= self.corners and len(self.signals) and number % 3 == 0):
            values, share = self._variation(random), 1.0
        else:
            times, corner = self.sample_times(self.duration, self.bandwidth), number - len(self.signals)
            if corner < CORNERS:
                values, share = self._corner(random, corner, times, len(self.amplitude)), 1.0
            else:
                values, share, _ = self._random_input(random, times, len(self.amplitude))
            values = values * self.amplitude
        place = (number + number // 2) % 2 if number < self.corners else random.beta(0.5, 0.5)
        return Draw(self._with_parameter(values, place), share)

    def _with_parameter(self, values: np.ndarray, place: float) -> np.ndarray:
        if self.parameter is None:
            return values
        low, high = self.parameter
        return np.column_stack([values, np.full(len(values), low + place * (high - low))])

    def _variation(self, random: np.random.Generator) -> np.ndarray:
        signal = self.signals[random.integers(len(self.signals))]
        values = slowed(signal, random.uniform(_SLOWEST, 1))
        return values * _strength(random) * random.uniform(0.7, 1, signal.shape[1])

    def _kind_at(self, point: np.ndarray) -> int:
        """The number of an example, or the count of the examples for a sum of tones."""
        kinds = len(self.signals) + (self.amplitude is not None)
        return min(int(point[_KIND] * kinds), kinds - 1)

    def at(self, point: np.ndarray) -> Draw:
        """The input for a point of the unit cube: a version of an example, or a sum of three tones."""
        weights, phases = point[_FREQUENCIES.stop :].reshape(2, _TONES, -1)
        if (kind := self._kind_at(point)) < len(self.signals):
            values = slowed(self.signals[kind], 1 - (1 - _SLOWEST) * point[_PACE])
            values *= _SMALLEST ** (point[_STRENGTH] ** 2) * (0.7 + 0.3 * weights[0])
        else:
            times = self.sample_times(self.duration, self.bandwidth)
            waves = np.exp(1j * np.outer(times, self.bandwidth * point[_FREQUENCIES]))
            values = (waves @ (weights * np.exp(4j * np.pi * phases))).real
            peaks = abs(values).max(axis=0)
            values *= self.amplitude / np.maximum(peaks, 1) / min(peaks.max() / _SMALLEST or 1.0, 1.0)
        return Draw(self._with_parameter(values, point[_PLACE]), 1.0)

    def _random_point(self, random: np.random.Generator) -> np.ndarray:
        point = random.random(_FREQUENCIES.stop + 2 * _TONES * self.signals.shape[2])
        point[_PLACE] = round(point[_PLACE])
        return point

    def tone(self, frequency: float, random: np.random.Generator) -> np.ndarray:
        """The point of a sine or a cosine of full amplitude, with a random sign for each input."""
        point = self._random_point(random)
        point[_KIND], point[_FREQUENCIES.start] = 1, frequency / self.bandwidth
        weights, phases = point[_FREQUENCIES.stop :].reshape(2, _TONES, -1)
        weights[0], weights[1:] = 1, 0
        phases[0] = (2 + 2 * phases[0].round() + (frequency > 0) * random.integers(2)) / 8
        return point

    def biased_tone(self, frequency: float, bias: float, random: np.random.Generator) -> np.ndarray:
        """The point of a tone about a constant, which is `bias` times the amplitude."""
        point = self.tone(frequency, random)
        weights, phases = point[_FREQUENCIES.stop :].reshape(2, _TONES, -1)
        point[_FREQUENCIES.start + 1], weights[0], weights[1] = 0, 1 - abs(bias), abs(bias)
        phases[1], phases[1, 0] = (1 + phases[1].round()) / 4, (1 + (bias > 0)) / 4
        return point

    def variant(self, share: float, random: np.random.Generator) -> np.ndarray:
        """The point of a slower example. Shares from 0 to 1 go through every pace of every example."""
        point, count = self._random_point(random), len(self.signals)
        kind = min(int(share * count), count - 1)
        point[_KIND], point[_PACE] = (
            (kind + 0.5) / (count + (self.amplitude is not None)),
            share * count - kind,
        )
        point[_STRENGTH], point[_FREQUENCIES.stop :] = 0, 1
        return point

    def step_scales(self) -> np.ndarray:
        """For each coordinate, a change that alters an input about as much as it can be altered."""
        scales = np.ones(_FREQUENCIES.stop + 2 * _TONES * self.signals.shape[2])
        scales[_FREQUENCIES] = min(2 * np.pi / (self.bandwidth * self.duration), 1)
        scales[_KIND], scales[-_TONES * self.signals.shape[2] :] = 0, 0.5
        return scales

    def are_near(self, point: np.ndarray, other: np.ndarray) -> bool:
        """Whether two points of `tone` or `variant` probably lie on the same peak of an error."""
        gap = abs(point - other)[_FREQUENCIES.start]
        near = gap < min(self.step_scales()[_FREQUENCIES.start] / 2, 0.15)
        return near and self._kind_at(point) == self._kind_at(other)

    def _corner(self, random: np.random.Generator, corner: int, t: np.ndarray, inputs: int) -> np.ndarray:
        """The strongest, the weakest, the fastest and the slowest, with inputs in step and opposed."""
        fast, slow = self.bandwidth, min(self.bandwidth, 2 * np.pi / self.duration)
        held, switching = np.ones_like(t), np.tanh(fast / slow * np.sin(slow * t))
        shapes = [held, -held, np.sin(fast * t), switching / abs(switching).max()]
        shapes += [_SMALLEST * held, _SMALLEST * np.sin(fast * t)]
        if inputs == 1:
            between = np.sqrt(fast * slow)
            shapes += [-shapes[3], np.sin(between * t), np.cos(fast * t), -np.sin(slow * t), -shapes[2]]
            shapes += [_SMALLEST * np.sin(between * t)]
            return shapes[corner][:, None]
        signs = np.ones(inputs)
        if corner >= len(shapes):
            signs = np.r_[1, random.permutation([-1, *random.choice([-1, 1], inputs - 2)])]
        return shapes[corner % len(shapes)][:, None] * signs

    def _random_input(self, random: np.random.Generator, times: np.ndarray, inputs: int) -> Draw:
        share = self._share(random)
        length = share * self.duration
        shapes = np.column_stack([self._shape(random, times, length) for _ in range(inputs)])
        if inputs > 1:
            kind = random.random()
            if kind < 0.2:
                shapes = shapes[:, :1] * random.uniform(-1, 1, inputs)
            elif kind < 0.4:
                shapes = shapes * np.eye(inputs)[random.integers(inputs)]
        return Draw(_strength(random) * shapes / abs(shapes).max(), share)

    def _share(self, random: np.random.Generator) -> float:
        """One run in four is shorter, down to a tenth or to one period of the bandwidth."""
        shortest = min(1.0, 2 * np.pi / (self.bandwidth * self.duration))
        return 1.0 if random.random() < 0.75 else max(0.1 ** random.random(), shortest)

    def _shape(self, random: np.random.Generator, t: np.ndarray, length: float) -> np.ndarray:
        """One input, of peak 1 within `length`: sines, steps, pulses and their mixtures."""
        fast, slow = self.bandwidth, min(self.bandwidth / 4, 2 / length)

        def frequency() -> float:
            return (
                random.uniform(slow, fast)
                if random.random() < 0.4
                else slow * (fast / slow) ** random.random()
            )

        def sine() -> np.ndarray:
            return np.sin(frequency() * t + random.choice([0, random.uniform(0, 2 * np.pi)]))

        def ramp() -> np.ndarray:
            return -np.expm1(-frequency() * t)

        def step() -> np.ndarray:
            return 1 + np.tanh(frequency() * (t - random.uniform(0, 0.6 * length)))

        def pulse() -> np.ndarray:
            return np.exp(-((frequency() / 2.5 * (t - random.uniform(0.1, 0.6) * length)) ** 2))

        def burst() -> np.ndarray:
            return sine() * np.exp(
                -((t / length - random.uniform(0.2, 0.7)) ** 2) / random.uniform(0.02, 0.2)
            )

        parts = [sine, sine, sine, ramp, step, pulse, burst]
        chosen = [
            parts[index]() for index in random.integers(len(parts), size=random.choice([1, 1, 2, 3, 4]))
        ]
        shape = np.sum(
            [random.choice([-1, 1]) * random.uniform(0.3, 1) * part / abs(part).max() for part in chosen], 0
        )
        return np.clip(shape / abs(shape[t <= length]).max(), -1, 1)


def slowed(values: np.ndarray, pace: float) -> np.ndarray:
    """As many samples [sample, input], of the same signal at a lower pace."""
    steps = np.arange(len(values))
    return np.column_stack([np.interp(pace * steps, steps, column) for column in values.T])


def _strength(random: np.random.Generator) -> float:
    """Mostly the full amplitude. Without some weak draws, a model would be poor for small inputs."""
    return 1.0 if random.random() < 0.6 else _SMALLEST ** (random.random() ** 2)
