"""Predictive control of one input on a reduced model, with bounds on the input's size and rate."""

import casadi
import numpy as np

# RK4 is stable up to |λ h| = 2.6 in the left half-plane. The rest is a margin for the nonlinear terms.
STABLE_STEP = 2.0


def ramp(rom, duration, cost=lambda y, u: 0):
    """(x, u, u') ↦ the state after `duration` under an input of constant slope, and ∫ cost(y, u) dt."""
    x, u, slope = casadi.MX.sym("x", rom.order), casadi.MX.sym("u"), casadi.MX.sym("slope")
    rate, y = rom.to_casadi()(x, u, slope)
    both = casadi.vertcat(x, u)
    equations = {"x": both, "p": slope, "ode": casadi.vertcat(rate, slope), "quad": cost(y, u)}
    steps = 1 + int(duration * abs(rom.poles()).max() / STABLE_STEP)
    options = {"number_of_finite_elements": steps, "simplify": True}
    end = casadi.integrator("rk4", "rk", equations, 0, duration, options)(x0=both, p=slope)
    return casadi.Function("ramp", [x, u, slope], [end["xf"][:-1], end["qf"]])


class PredictiveController:
    """Plans an input that is linear on each of `pieces` intervals, and applies the first piece.

    The plan minimises ∫ cost(y, u) dt over those intervals, with |u| ≤ max_input and |u'| ≤ max_rate. Its
    unknowns are the input's values at the intervals' ends, and the model is integrated from the present
    state (single shooting). A decision takes `iterations` steps of CasADi's SQP method from the last plan.
    """

    def __init__(self, rom, cost, *, interval, pieces, max_input, max_rate, iterations=1):
        start, plan = casadi.MX.sym("start", rom.order + 1), casadi.MX.sym("plan", pieces)
        knots = casadi.vertcat(start[-1], plan)
        slopes = casadi.diff(knots) / interval
        _, costs = ramp(rom, interval, cost).mapaccum(pieces)(start[:-1], knots[:-1].T, slopes.T)
        total = casadi.sum2(costs)

        # A Hessian costs as much as many gradients, so that at the steady state serves for every decision.
        at_rest = casadi.Function("at_rest", [plan, start], [casadi.hessian(total, plan)[0]])(0, 0)
        curvatures, directions = np.linalg.eigh(at_rest.full())
        convex = casadi.MX(casadi.DM(directions * abs(curvatures) @ directions.T))
        multipliers = [casadi.MX.sym("of_cost"), casadi.MX.sym("of_slopes", pieces)]
        options = {
            "hess_lag": casadi.Function("hessian", [plan, start, *multipliers], [convex]),
            "max_iter": iterations,
            "qpsol": "daqp",
            "calc_lam_p": False,
            **dict.fromkeys(["print_header", "print_iteration", "print_status", "print_time"], False),
        }
        problem = {"x": plan, "p": start, "f": total, "g": slopes}
        self.solver = casadi.nlpsol("planner", "sqpmethod", problem, options)
        self.interval, self.max_input, self.max_rate = interval, max_input, max_rate
        self.plan = np.zeros(pieces)

    def slope(self, x, u):
        """u' for the next interval, given the present state and input."""
        size, rate = self.max_input, self.max_rate
        guess = np.append(self.plan[1:], self.plan[-1])
        try:
            found = self.solver(x0=guess, p=np.append(x, u), lbx=-size, ubx=size, lbg=-rate, ubg=rate)
            failed = self.solver.stats()["return_status"] == "Non_Regular_Sensitivities"
        except RuntimeError:  # Close to a blow-up, the gradient is too large for the QP solver.
            failed = True
        # A plan under which the model blows up has no gradient to mend it, so the next starts from rest.
        self.plan = np.zeros_like(guess) if failed else found["x"].full().ravel()
        # The solver meets the bounds only to its tolerance.
        return np.clip((np.clip(self.plan[0], -size, size) - u) / self.interval, -rate, rate)
