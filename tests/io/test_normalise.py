import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from parqb.errors import InputError, ParqbWarning
from parqb.io.layouts.normalise import normalise
from parqb.io.layouts.tensor_forms import check_element_form, check_triplets
from parqb.system.rows import ElementForm, Triplets
from tests.support.user_arrays import (
    N_P,
    N_V,
    assert_same_rows,
    dense_arrays,
    sparse_arrays,
    triplet_table,
    without,
)

FULL = dense_arrays()
NO_N = without(FULL, "N1", "N2", "N3")
N_LIST = [FULL["N1"], FULL["N2"], FULL["N3"]]
ODE = {"A": FULL["A11"], "B": FULL["B1"], "C": FULL["C1"]}
TABLE = triplet_table(FULL["H"], base=1)
ELEMENTS = ElementForm(np.array([[[0, 1], [-1, 4], [2, 3]]]), np.ones((1, 2, 2)), np.ones((3, 3, 3, 2)))


def test_arrays_arrive_unchanged():
    rows = normalise(FULL)
    for name in ("E11", "A11", "A12", "A21"):
        assert_array_equal(getattr(rows, name).toarray(), FULL[name])
    for name in ("B1", "B2", "C1", "C2", "f", "g", "v0"):
        assert_array_equal(getattr(rows, name), FULL[name])
        assert not np.shares_memory(getattr(rows, name), FULL[name])
    assert_array_equal([N.toarray() for N in rows.N], N_LIST)
    a, b = np.arange(N_V), np.arange(N_V) ** 2 + 1
    product = np.bincount(rows.H.i, rows.H.value * a[rows.H.j] * b[rows.H.k])
    assert_array_equal(product, FULL["H"] @ np.kron(a, b))


FORMS = {
    **{kind: sparse_arrays(kind=getattr(sparse, kind)) for kind in ("csc_array", "coo_matrix", "lil_matrix")},
    **{kind: {name: a.astype(kind) for name, a in FULL.items()} for kind in ("int8", ">f4", "complex")},
    "nested lists": {name: array.tolist() for name, array in FULL.items()},
    "other case": {name.swapcase(): array for name, array in FULL.items()},
    "aliases": without(FULL, "E11", "A11", "B1", "C1") | ODE | {"e": FULL["E11"]},
    "vectors": FULL | {"f": FULL["f"][None], "g": FULL["g"][:, None], "v0": sparse.csr_matrix(FULL["v0"])},
    "workspace": FULL | {"n": 5, "m": 3, "D": np.zeros((4, 3)), "E": None},
    "N list": NO_N | {"N": [sparse.csr_matrix(N) for N in N_LIST]},
    "N first axis": NO_N | {"N": np.stack(N_LIST)},
    "N last axis": NO_N | {"N": np.dstack(N_LIST)},
    "H cube": FULL | {"H": FULL["H"].reshape(N_V, N_V, N_V)},
    "H table from 1": FULL | {"H": TABLE[::-1]},
    "H table from 0": FULL | {"H": triplet_table(FULL["H"], base=0)},
    "H repeated": FULL | {"H": np.vstack([TABLE, TABLE]) * [1, 1, 1, 0.5]},
    "H tuple": FULL | {"H": tuple(TABLE.T), "H_base": 1},
    "H struct": FULL | {"H": dict(zip(["i", "j", "k", "value"], TABLE.T, strict=True))},
    "H parts": without(FULL, "H") | dict(zip(["H_i", "H_j", "H_k", "H_value"], TABLE.T, strict=True)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_system(form):
    assert_same_rows(normalise(FORMS[form]), normalise(FULL))


def test_defaults():
    ode = normalise(ODE | {"A12": np.empty((0, 0)), "H": 0, "B2": 0})
    assert_array_equal(ode.E11.toarray(), np.eye(N_V))
    assert [a.shape for a in (ode.A12, ode.A21, ode.B2, ode.C2, ode.g)] == [
        (5, 0),
        (0, 5),
        (0, 3),
        (4, 0),
        (0,),
    ]
    assert (ode.H, ode.N, ode.v0, ode.f.any()) == (None, [], None, False)
    flow = normalise(
        {"A": FULL["A11"], "A12": FULL["A12"], "B2": FULL["B2"], "C2": FULL["C2"], "N2": N_LIST[1]}
    )
    assert_array_equal(flow.A21.toarray(), FULL["A12"].T)
    assert_array_equal(flow.B1, np.zeros((N_V, 3)))
    assert_array_equal(flow.C1, np.zeros((4, N_V)))
    assert [N.nnz > 0 for N in flow.N] == [False, True, False]


def test_single_input_output_and_pressure_as_vectors():
    v = np.arange(1.0, N_V + 1)
    rows = normalise({"A": FULL["A11"], "B": v[None], "C": v[:, None], "A12": v, "B2": 2, "N": N_LIST[0]})
    assert [a.shape for a in (rows.B1, rows.C1, rows.A12, rows.B2)] == [(5, 1), (1, 5), (5, 1), (1, 1)]
    assert_array_equal(rows.N[0].toarray(), N_LIST[0])


def test_system_of_one_unknown():
    rows = normalise({"a": -1, "b": 2, "c": 3, "h": 4, "n": 5})
    assert (rows.A11[0, 0], rows.B1[0, 0], rows.H.value[0], rows.N[0][0, 0]) == (-1, 2, 4, 5)


@pytest.mark.parametrize("arrays", [FULL, sparse_arrays()], ids=["dense", "sparse"])
def test_input_selection(arrays):
    chosen = {"B1": FULL["B1"][:, [2, 0]], "B2": FULL["B2"][:, [2, 0]], "N": [N_LIST[2], N_LIST[0]]}
    assert_same_rows(normalise(arrays, inputs=[2, 0]), normalise(NO_N | chosen))


@pytest.mark.parametrize("inputs", [[3], [-1], [0, 0], [], [0.5], "0", 1])
def test_bad_input_selection(inputs):
    with pytest.raises(InputError, match="`inputs`"):
        normalise(FULL, inputs=inputs)


def test_duplicates_are_summed_in_double_precision_and_the_original_is_kept():
    A = sparse.csr_matrix((np.int8([100, 1, 100]), [1, 0, 1], [0, 3, 3]), shape=(2, 2))
    A11 = normalise({"A": A, "B": [1, 1], "C": [1, 1]}).A11
    assert (A11.indices.tolist(), A11.data.tolist(), A.indices.tolist()) == ([0, 1], [1, 200], [1, 0, 1])


def test_geometry_and_guess():
    points = np.arange(10).reshape(2, 5)
    rows = normalise(
        ODE | {"coordinates": points, "components": [0.0, 1, 0, 1, 0], "steady_guess": FULL["f"]}
    )
    assert_array_equal(rows.coordinates, points.T)
    assert rows.components.tolist() == [0, 1, 0, 1, 0]
    assert_array_equal(rows.steady_guess, FULL["f"])


@pytest.mark.parametrize("form", ["coo", "csr", "triplets"])
def test_H_with_more_columns_than_32_bits_count(form):
    n = 70_000
    H = sparse.coo_matrix(([2.0], ([7], [(n - 1) * n + n - 2])), shape=(n, n * n))
    H = tuple(np.int32([[7], [n - 1], [n - 2], [2]])) if form == "triplets" else H.asformat(form)
    tracemalloc.start()
    found = normalise({"A": sparse.identity(n), "B": np.ones(n), "C": np.ones(n), "H": H, "H_base": 0}).H
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [found.i.item(), found.j.item(), found.k.item(), found.value.item()] == [7, n - 1, n - 2, 2]
    assert found.j.dtype == np.int64
    assert peak < 1000 * n


def test_triplets_and_element_form_pass_through_even_as_empty_shares():
    assert normalise(ODE | {"H": Triplets([3, 1], [1, 1], [2, 2], [1, 2])}).H.i.tolist() == [3, 1]
    assert normalise(ODE | {"H": ELEMENTS}).H.cells is ELEMENTS.cells
    assert check_triplets(Triplets([], [], [], []), N_V).i.dtype == np.int64
    share = ElementForm(ELEMENTS.cells[:0], ELEMENTS.geometry[:0], ELEMENTS.reference)
    assert check_element_form(share, N_V).cells.shape == (0, 3, 2)


def _damaged_csr():
    matrix = sparse.csr_matrix(FULL["A11"])
    matrix.indices[0] = 10**6
    return matrix


def _one_entry(rows, columns):
    return sparse.coo_matrix(([1.0], ([0], [0])), shape=(rows, columns))


REFUSALS = {
    r"A11 \(or A\) is missing.*B1": without(FULL, "A11"),
    "A11 is 5 × 3.*square": FULL | {"A11": FULL["B1"]},
    "A11 claims 1,000,000,000 rows": FULL | {"A11": _one_entry(10**9, 10**9)},
    "A11 is a damaged sparse": FULL | {"A11": _damaged_csr()},
    "A11 and A both name A11": FULL | ODE,
    "A12 is 2 × 5.*Transpose": FULL | {"A12": FULL["A21"]},
    "A21 is 5 × 2.*Transpose": FULL | {"A21": FULL["A12"]},
    "more pressures than velocities": ODE | {"A12": np.ones((5, 6))},
    "A21 belongs to a constraint": without(FULL, "A12"),
    "E11 is singular: row 2": FULL | {"E11": np.diag([1, 1, 0, 1, 1])},
    "E11 is singular: column 2": FULL | {"E11": np.ones((5, 5)) * [1, 1, 0, 1, 1]},
    "E11 has NaN or Inf": FULL | {"E11": sparse.identity(5) * np.inf},
    "f has NaN": FULL | {"f": [0, 0, np.nan, 0, 0]},
    "g is a vector of length 5": FULL | {"g": FULL["f"]},
    "B1 is complex": FULL | {"B1": FULL["B1"] * 1j},
    "B1 is text": FULL | {"B1": "B.mtx"},
    "B1 is not a rectangular": FULL | {"B1": [[1, 2], [3]]},
    "B2 is 2 × 2": FULL | {"B2": np.ones((N_P, 2))},
    "no inputs": without(ODE, "B"),
    "no input acts": ODE | {"B": np.zeros(5)},
    "no outputs": without(ODE, "C"),
    "B1, held dense.*`inputs`": ODE | {"B": _one_entry(5, 10**13)},
    "C1, held dense": ODE | {"C": _one_entry(10**13, 5)},
    "N4 has no input": FULL | {"N4": N_LIST[0]},
    "both as N and as N1": FULL | {"N": N_LIST},
    "N holds 2 matrices": NO_N | {"N": N_LIST[:2]},
    "N is 5 × 15": NO_N | {"N": np.hstack(N_LIST)},
    "first or its last axis": ODE | {"B": np.eye(5), "N": np.ones((5, 5, 5))},
    "H is 25 × 5.*Transpose": FULL | {"H": FULL["H"].T},
    "from 0 or from 1. Add H_base": FULL | {"H": [[1, 2, 3, 1.0]]},
    "counted from 0 the unknowns": FULL | {"H": TABLE, "H_base": 0},
    "H_base must be": FULL | {"H": TABLE, "H_base": 2},
    "index j must hold whole numbers": FULL | {"H": [[0, 0.5, 0, 1.0]]},
    "lacks H_k, H_value": ODE | {"H_i": [0], "H_j": [0]},
    "both as H and as H_i": FULL | {"H_i": [0]},
    "four vectors of one length": FULL | {"H": Triplets([0], [0], [0, 1], [1])},
    "indices run from 0 to 5": FULL | {"H": Triplets([0], [5], [0], [1])},
    "cells name unknowns": FULL
    | {"H": ElementForm(ELEMENTS.cells + 1, ELEMENTS.geometry, ELEMENTS.reference)},
    "H's reference is": FULL | {"H": ElementForm(ELEMENTS.cells, ELEMENTS.geometry, np.ones((3, 3, 3)))},
    "coordinates is 4 × 2": FULL | {"coordinates": np.ones((4, 2))},
    "components must be": FULL | {"components": [1, 2, 1, 2, 1]},
    "D is 3 × 4.*feed-through.*Transpose": FULL | {"D": np.ones((3, 4))},
    "a_22 is not zero.*index 1": FULL | {"a_22": sparse.identity(2)},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(InputError, match=message):
        normalise(REFUSALS[message])


@pytest.mark.parametrize("name", ["A_12", "N0", "N_1", "M", "x0"])
def test_near_miss_is_pointed_out(name):
    with pytest.warns(ParqbWarning, match=f"{name} is ignored"):
        normalise(ODE | {name: np.ones((5, 5))})


def test_a_mass_matrix_called_m_is_not_ignored():
    M = 4 * np.eye(5) + np.eye(5, k=1) + np.eye(5, k=-1)
    with pytest.raises(InputError, match="M looks like a mass matrix"):
        normalise(ODE | {"M": M})
    for harmless in ({"M": M, "E": np.eye(5)}, {"M": np.eye(5)}):
        with pytest.warns(ParqbWarning, match="M is ignored"):
            assert_same_rows(normalise(ODE | harmless), normalise(ODE))


def test_every_unused_array_is_named_in_one_warning():
    with pytest.warns(ParqbWarning) as caught:
        rows = normalise(FULL | {"M": np.ones((5, 5)), "A_12": FULL["A12"], "h": 0.1, "d": 2, "reynolds": 9})
    assert [str(item.message) for item in caught] == [
        "A_12, M, d, h, reynolds are ignored, as no part of the system"
    ]
    assert_same_rows(rows, normalise(FULL))
