"""Whether the steady state is stable, as the method assumes, and the discount to use."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parqb.analysis.summary import finite_or_none
from parqb.errors import ParqbError, SolverError
from parqb.io.checkpoint import Checkpoint, Saved
from parqb.linearised.dynamics import Dynamics
from parqb.parallel.messenger import Messenger
from parqb.parallel.stopping import Interrupted
from parqb.solvers.farm import Farm
from parqb.spectrum.operators import first_shift
from parqb.spectrum.result import partial_search_text
from parqb.spectrum.search import rightmost_eigenvalues

_MARGIN = 0.12
"""How far right of an unstable eigenvalue the discount lies, relative to the eigenvalue's size."""


class Stability(NamedTuple):
    """The system's rightmost eigenvalue, and the discount that the run uses."""

    rightmost: complex | None
    """None if it was not computed."""
    discount: float
    searched_to: float = math.inf
    """The frequency up to which the search for it went."""
    sharp_modes: tuple[complex, ...] = ()
    """The lightly damped eigenvalues that it came across."""

    def recorded_in(self, checkpoint: Checkpoint | None) -> Checkpoint | None:
        """The checkpoint, which then spares later jobs the check."""
        if checkpoint is None or self.rightmost is None:
            return checkpoint
        rightmost = [self.rightmost.real, self.rightmost.imag]
        values = {"rightmost": rightmost, "searched_to": finite_or_none(self.searched_to)}
        return checkpoint.including("stability", Saved({}, values))


def _text(value: complex) -> str:
    return f"{value.real:.3g}" + (f" ± {abs(value.imag):.3g}i" if value.imag else "")


def _discount_for(dynamics: Dynamics, leading: np.ndarray) -> float:
    if leading[0].real < 0:
        return 0.0
    # An eigenvalue at or near zero has no size of its own, so its neighbour lends one.
    size = float(abs(leading).max()) or dynamics.comm.bcast(first_shift(dynamics))
    # Few digits make it the same number on any number of ranks.
    return float(f"{leading[0].real + _MARGIN * size:.3g}")


def assess_stability(
    dynamics: Dynamics,
    discount: float | str,
    check: bool,
    checkpoint: Checkpoint | None,
    tell: Messenger,
    farm: Farm | None = None,
    *,
    assumed: bool = True,
    heed: Callable[[], None] = lambda: None,
) -> Stability:
    """Check the steady state, tell the user the verdict, and settle the discount.

    Parameters
    ----------
    dynamics : Dynamics
    discount : float or "auto"
    check : bool
        Whether to find the rightmost eigenvalue even if the discount does not need it.
    checkpoint : Checkpoint or None
        Its verdict and discount are reused. It is refused if it is about another steady state.
    tell : Messenger
    farm : Farm, optional
        The run's own solvers, which the check may borrow.
    assumed : bool
        Whether the method needs stability, so that its lack deserves a warning.
    heed : callable
        Called between solves, to act on a request to stop.

    Returns
    -------
    Stability
    """
    if checkpoint is not None:
        checkpoint.check_steady_state(dynamics.v_steady)
    if discount == "auto" and checkpoint is not None:
        discount = checkpoint.problem.get("discount", discount)
    found = None
    if discount == "auto":
        try:
            found = rightmost_eigenvalues(dynamics, 2, "discount", farm=farm, heed=heed)
        except SolverError as error:
            raise SolverError(
                f"`discount='auto'` found no rightmost eigenvalue. Give it a number ({error})"
            ) from error
        stability = Stability(
            complex(found.values[0]), _discount_for(dynamics, found.values), found.searched_to
        )
    elif not check:
        return Stability(None, float(discount))
    elif checkpoint is not None and (known := checkpoint.values("stability")):
        rightmost = complex(*known["rightmost"])
        searched_to = known.get("searched_to", abs(rightmost))  # Earlier releases stayed near zero.
        stability = Stability(rightmost, float(discount), math.inf if searched_to is None else searched_to)
    else:
        try:
            found = rightmost_eigenvalues(dynamics, 1, "verdict", farm=farm, heed=heed)
        except Interrupted:
            raise
        except ParqbError as error:
            tell.warn(f"the stability check was inconclusive, and the run goes on: {error}")
            return Stability(None, float(discount))
        stability = Stability(
            complex(found.values[0]), float(discount), found.searched_to, tuple(found.sharp)
        )
    _announce(stability, assumed, tell)
    for doubt in found.conditioning() if found else ():
        tell(doubt)
    return stability


def _announce(stability: Stability, assumed: bool, tell: Messenger) -> None:
    rightmost, discount, searched_to, _ = stability
    assert rightmost is not None
    facts = f"rightmost eigenvalue about {_text(rightmost)}" + (
        f"; discount {discount:g}" if discount else ""
    )
    if rightmost.real >= 0 or math.isinf(searched_to):
        tell(f"the steady state is {'stable' if rightmost.real < 0 else 'unstable'}: {facts}")
    else:
        tell(f"no unstable eigenvalue was found: {facts}")
    if math.isfinite(searched_to):
        tell(f"{partial_search_text(searched_to)}. parqb info --eigenvalues 1 searches further")
    if assumed and rightmost.real >= discount:
        short = f", and `discount={discount:g}` does not reach beyond it" if discount else ""
        tell.warn(
            f"the steady state is unstable: it has the eigenvalue {_text(rightmost)}{short}. "
            "The method assumes a stable flow. Use `discount='auto'`, or for a model for feedback `linear` "
            "with an `error`",
        )
