"""The filter and the controller, set for the cylinder, as one `feedback` for `parqb.simulate`."""

import time

import numpy as np
from kalman import KalmanFilter
from predictive import PredictiveController

SAMPLE, SAMPLES_PER_DECISION, PIECES = 0.01, 4, 25
MAX_INPUT, MAX_RATE = 0.5, 15
# The jets rest for about one period, while the filter finds the phase.
FIRST_DECISION = 32


def cost(y, u):
    drag, lift = y[0], y[1]
    return drag + lift**2 + 0.02 * u**2


class Feedback:
    """Reads drag, lift and any probes every SAMPLE, and returns the jets' speed at the next sample.

    `noise` has the deviations of the white noise that is added to the readings.
    """

    def __init__(self, rom, noise, seed=0):
        began = time.process_time()
        # The model is taken to err in proportion to the sizes that its states had when it was checked.
        sizes = np.array(rom.settings["extent"]["states"])
        disturbance = 3e-4 * np.diag(sizes**2)
        # At first the filter knows only that the flow is somewhere on its cycle.
        times = np.linspace(0, rom.settings["range"]["duration"], 400)
        cycle = rom.states(0, times, x0=sizes / 20)[-100:]
        self.filter = KalmanFilter(
            rom,
            interval=SAMPLE,
            mean=cycle.mean(axis=0),
            covariance=np.cov(cycle.T) + disturbance,
            disturbance=disturbance,
            drift=[0.05] + [0.002] * (rom.outputs - 1),
            noise=[0.01, 0.02] + [0.05] * (rom.outputs - 2),
        )
        interval = SAMPLE * SAMPLES_PER_DECISION
        self.controller = PredictiveController(
            rom, cost, interval=interval, pieces=PIECES, max_input=MAX_INPUT, max_rate=MAX_RATE
        )
        self.noise, self.random = noise, np.random.default_rng(seed)
        self.samples, self.u, self.slope = 0, 0.0, 0.0
        self.setup_seconds, self.decision_seconds, self.filter_seconds = time.process_time() - began, [], []

    def __call__(self, t, y):
        began = time.process_time()
        self.filter.correct(self.random.normal(y, self.noise), self.u, self.slope)
        if self.samples >= FIRST_DECISION and self.samples % SAMPLES_PER_DECISION == 0:
            deciding = time.process_time()
            self.slope = self.controller.slope(self.filter.x, self.u)
            self.decision_seconds.append(time.process_time() - deciding)
            began += self.decision_seconds[-1]
        self.filter.predict(self.u, self.slope)
        self.filter_seconds.append(time.process_time() - began)
        self.samples += 1
        self.u += SAMPLE * self.slope
        return self.u
