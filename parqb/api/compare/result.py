"""What a comparison returns."""

from typing import TYPE_CHECKING

from parqb.analysis.comparison import ComparisonData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(ComparisonData):
    """What `compare` returns, on every rank: the responses of a system and its model to one input.

    Attributes
    ----------
    times : ndarray of shape (k,)
        The times of the rows of the other arrays.
    u, reduced_u : ndarray of shape (k, inputs)
        The inputs of the system and of the model. They differ only if each has a loop of its own.
    full, reduced : ndarray of shape (k, outputs)
        The physical outputs y of the system, and ŷ of the model. With a `horizon`, ŷ starts anew in each
        stretch.
    error : float
        ‖y − ŷ‖ / ‖y − y(0)‖, in the Frobenius norm. With a `horizon`, it is the largest root mean square
        of y − ŷ over a stretch, divided by that of y − y_steady over the run. It is not finite if y never
        moves.
    output_errors : ndarray of shape (outputs,)
        The same for each output, always relative to y − y_steady.
    estimate_uncertainty : float or None
        With ``estimate=True``, `full` is the reference model's response, and this is how far `error` may be
        from the true one. An error below twice this is not resolved.
    settled : bool
        False if that reference did not reach its tolerance.
    seconds : dict
        The run times of the "full" and the "reduced" simulation.
    """

    def plot(self) -> "Figure":
        """Draw the input, the outputs, their errors, and the model's frequency response and poles.

        The system's frequency response is added if `compare` was given ``gains=True``. The velocity fields
        are added on rank 0 if it was given ``fields=True``. No other rank need make this call.

        Returns
        -------
        matplotlib.figure.Figure
            Not managed by pyplot, so it needs no display. Write it with its `savefig`.
        """
        from parqb.plots.figures import overview

        return overview(self)

    def __repr__(self) -> str:
        return f"Comparison(order={self.rom.order}, n_v={self.n_v}, error={self.error:.3e})"
