"""The names of inputs and outputs."""

import re
from collections import Counter
from collections.abc import Sequence
from numbers import Integral

import h5py
import numpy as np

from parqb.errors import InputError

LONGEST_NAME = 200
# What would steer a terminal, break a line, reverse the text around it, or be illegal in XML.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def numbered(letter: str, count: int) -> tuple[str, ...]:
    """What unnamed inputs or outputs are called: u1, u2, … or y1, y2, …."""
    return tuple(f"{letter}{k + 1}" for k in range(count))


def are_given(names: Sequence[str] | None, letter: str) -> bool:
    """Whether these are a user's own names, and not just the numbered ones."""
    return names is not None and tuple(names) != numbered(letter, len(names))


def _texts(value: object) -> list[object]:
    """The items of a list, a cell array or an array of text, without the padding of fixed widths."""
    if isinstance(value, np.ndarray):
        return _texts(value.ravel().tolist()) if value.size == 0 or value.dtype.kind in "OSU" else [value]
    if isinstance(value, list | tuple):
        return [text for item in value for text in _texts(item)]
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return [value.rstrip("\0").strip(" ") if isinstance(value, str) else value]


def checked_names(key: str, value: object, count: int) -> tuple[str, ...] | None:
    """`count` distinct names from the array called `key`, however it holds text. None stays None."""
    if value is None:
        return None
    names = []
    for name in _texts(value):
        if not isinstance(name, str):
            raise InputError(f"{key} holds a {type(name).__name__}, not text. Give a list of strings")
        if not 0 < len(name) <= LONGEST_NAME:
            raise InputError(f"{key} has a name of {len(name)} characters. Give each 1 to {LONGEST_NAME}")
        if _CONTROLS.search(name):
            raise InputError(f"{key} has a control character in the name {name!a}. Remove it")
        names.append(name)
    if len(names) != count:
        raise InputError(f"{key} has {len(names)} name(s), but must have {count}")
    for name, times in Counter(names).items():
        if times > 1:
            raise InputError(f"{key} has the name {name!r} {times} times. Give each a name of its own")
    return tuple(names)


def name_list(names: Sequence[str]) -> str:
    """Names for a message, cut short if there are many."""
    return ", ".join(names[:30]) + (", …" if len(names) > 30 else "")


def chosen_numbers(
    keyword: str, chosen: Sequence[int | str] | None, kind: str, count: int, names: Sequence[str] | None
) -> list[int]:
    """The numbers of the `chosen` among `count` of this `kind`, "input" or "output". None chooses all."""
    if chosen is None:
        return list(range(count))
    allowed = f"The system has {count} {kind}s: choose from 0 to {count - 1}"
    if names is not None:
        allowed += f", or from {name_list(names)}"
    if isinstance(chosen, str) or not isinstance(chosen, Sequence | np.ndarray) or len(chosen) == 0:
        raise InputError(f"`{keyword}` must list at least one {kind}, by number or by name. {allowed}")
    known, numbers = names or numbered("u" if kind == "input" else "y", count), []
    for k in chosen:
        if isinstance(k, str) and k in known:
            numbers.append(known.index(k))
        elif isinstance(k, Integral) and not isinstance(k, bool) and 0 <= int(k) < count:
            numbers.append(int(k))
        else:
            raise InputError(f"`{keyword}` names {kind} {repr(k) if isinstance(k, str) else k}. {allowed}")
    if len(set(numbers)) < len(numbers):
        raise InputError(f"`{keyword}` {','.join(map(str, chosen))} repeats an {kind}. Name each once")
    return numbers


def text_array(names: Sequence[str], suffix: str) -> np.ndarray:
    """The names as a file with this suffix holds text: NumPy's strings, MATLAB's cells, or HDF5's UTF-8."""
    return np.array(names, {".npz": str, ".mat": object}.get(suffix, h5py.string_dtype()))
