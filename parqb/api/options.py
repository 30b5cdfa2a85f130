"""From the keywords of `parqb.reduce` to a reducer, and to the options that every method shares."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

from parqb.errors import InputError
from parqb.files import PathLike
from parqb.reducers.balanced.reducer import Balanced
from parqb.reducers.checked import Checked
from parqb.reducers.checked_tqb_irka import CheckedTqbIrka
from parqb.reducers.enriched import Enriched
from parqb.reducers.interface import Reducer
from parqb.reducers.pod import Pod
from parqb.reducers.tqb_irka.reducer import TqbIrka

Options = TypeVar("Options")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """`parqb.reduce` describes them."""

    order: int | None
    discount: float | str
    stability_check: bool
    solver: str
    groups: int | None
    memory: float | None
    checkpoint: PathLike | None
    max_time: float | None
    output: PathLike | None
    report: PathLike | None
    handle_signals: bool
    progress: Any


def _names(options: object) -> set[str]:
    return {field.name for field in fields(options)} if is_dataclass(options) else set()


def _filled(kind: type[Options], keywords: Mapping[str, Any]) -> Options:
    return kind(**{name: keywords[name] for name in _names(kind)})


def _reducer(keywords: Mapping[str, Any]) -> Reducer:
    method = keywords["method"]
    if isinstance(method, Reducer):
        return method
    if not isinstance(method, str | None):
        raise InputError(f"`method` must be a name or a Reducer, not a {type(method).__name__}")
    if method == "balanced" or (method is None and keywords["error"] is not None):
        return _filled(Balanced, keywords)
    if method == "tqb-irka" and keywords["error"] is not None:
        return _filled(CheckedTqbIrka, keywords)
    if method == "pod":
        return _filled(Pod, keywords)
    trained = keywords["train"] or any(keywords[name] for name in ("snapshots", "pod_modes", "train_time"))
    return _filled(Enriched if trained else TqbIrka, keywords)


def split_keywords(keywords: Mapping[str, Any], given: Set[str]) -> tuple[Reducer, RunOptions, list[str]]:
    """The reducer, the shared options, and those of the `given` keywords that neither uses."""
    train = keywords["train"]
    runs = train if isinstance(train, list | tuple) else () if train is None else (train,)
    reducer, options = _reducer({**keywords, "train": runs}), _filled(RunOptions, keywords)
    if options.order is None and reducer.needs_order:
        raise InputError("give the number of states with `order`, or the accuracy with `error`")
    if not isinstance(reducer, Checked) and given & {"error", "amplitude", "bandwidth"}:
        name = min(given & {"error", "amplitude", "bandwidth"})
        raise InputError(
            f"the method {reducer.name} cannot use `{name}` here. Add `method='balanced'`, or ask for "
            "an `error` by that method or by tqb-irka"
        )
    options = replace(options, stability_check=options.stability_check and reducer.assumes_stability)
    used = {"method"} | _names(options) | (set() if reducer is keywords["method"] else _names(reducer))
    if not reducer.checkpoints:
        used.remove("checkpoint")
    return reducer, options, sorted(given - used)
