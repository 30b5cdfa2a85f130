"""An extended Kalman filter on a reduced model with one input."""

import numpy as np
from predictive import ramp
from scipy.linalg import block_diag, expm


class KalmanFilter:
    """Estimates the state x, and an offset b of each output that the model does not explain.

        x' = f(x, u) + w,        b' = d,        y = h(x, u, u') + b + e

    Samples are `interval` apart. x starts with the given `mean` and `covariance`, and b at zero. The
    white noises w and d have the intensities `disturbance` and `drift`², and e has the deviations `noise`.
    """

    def __init__(self, rom, *, interval, mean, covariance, disturbance, drift, noise):
        self.rom, self.interval, self.advance = rom, interval, ramp(rom, interval)
        self.x, self.offsets = mean, np.zeros(rom.outputs)
        self.R = np.diag(np.square(noise))
        self.Q = interval * block_diag(disturbance, np.diag(np.square(drift)))
        self.P = block_diag(covariance, self.R)

    def correct(self, y, u, slope):
        """Take in a sample, which was measured under this input and slope."""
        C = np.hstack([self.rom.output_jacobians(self.x, u)[0], np.eye(self.rom.outputs)])
        K = np.linalg.solve(C @ self.P @ C.T + self.R, C @ self.P).T
        change = K @ (y - self.rom.output(self.x, u, slope) - self.offsets)
        self.x, self.offsets = self.x + change[: self.rom.order], self.offsets + change[self.rom.order :]
        # Joseph's form keeps P positive under rounding.
        kept = np.eye(len(change)) - K @ C
        self.P = kept @ self.P @ kept.T + K @ self.R @ K.T

    def predict(self, u, slope):
        """Go on to the next sample."""
        F = block_diag(expm(self.interval * self.rom.jacobian(u)(0, self.x)), np.eye(self.rom.outputs))
        self.x = self.advance(self.x, u, slope)[0].full().ravel()
        self.P = F @ self.P @ F.T + self.Q
