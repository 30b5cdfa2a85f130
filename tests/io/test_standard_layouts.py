"""Systems as the SLICOT, Oberwolfach and M-M.E.S.S. collections hold them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag

from parqb.errors import InputError, ParqbWarning
from parqb.io.layouts.normalise import normalise
from parqb.io.source import read_source
from tests.support.user_arrays import N_P, N_V, assert_same_rows, dense_arrays, without
from tests.support.user_files import write_matlab5, write_matrix_market

pytestmark = pytest.mark.filterwarnings("error::parqb.errors.ParqbWarning")
FULL = dense_arrays()
ODE = {"E": FULL["E11"], "A": FULL["A11"], "B": FULL["B1"], "C": FULL["C1"]}
N = N_V + N_P
IN_ORDER = np.arange(N)
EYE, ZERO = np.eye(2), np.zeros((2, 2))


def one_block(rows=IN_ORDER, columns=IN_ORDER):
    def square(block):
        return block_diag(block, np.zeros((N_P, N_P)))[np.ix_(rows, columns)]

    H = np.pad(FULL["H"].reshape(N_V, N_V, N_V), (0, N_P))[np.ix_(rows, columns, columns)]
    return {
        "E": square(FULL["E11"]),
        "A": np.block([[FULL["A11"], FULL["A12"]], [FULL["A21"], ZERO]])[np.ix_(rows, columns)],
        "H": sparse.csc_matrix(H.reshape(N, -1)),
        "N": [square(FULL[name]) for name in ("N1", "N2", "N3")],
        "B": np.vstack([FULL["B1"], FULL["B2"]])[rows],
        "C": np.hstack([FULL["C1"], FULL["C2"]])[:, columns],
        "f": np.r_[FULL["f"], FULL["g"]][rows],
        "v0": np.r_[FULL["v0"], 7, 7][columns],
    }


@pytest.fixture
def read(tmp_path):
    def read(arrays):
        write_matlab5(tmp_path / "system.mat", arrays, compress=True)
        return read_source(tmp_path / "system.mat")

    return read


@pytest.mark.parametrize("rows", [IN_ORDER, [5, 6, 0, 1, 2, 3, 4]])
@pytest.mark.parametrize("columns", [IN_ORDER, [0, 5, 1, 2, 6, 3, 4]])
def test_one_block_in_any_order(rows, columns):
    assert_same_rows(normalise(one_block(rows, columns)), normalise(FULL))


def test_pinned_pressure_goes_with_its_equation():
    arrays = without(one_block(), "H", "N", "f", "v0")
    arrays["A"][-1], arrays["B"][-1] = np.eye(N)[-1], 0
    rows = normalise(arrays)
    assert_array_equal(rows.A12.toarray(), FULL["A12"][:, :1])
    assert_array_equal(rows.A21.toarray(), FULL["A21"][:1])
    assert_array_equal(rows.C2, FULL["C2"][:, :1])


@pytest.mark.parametrize("count", ["st", "manifold_dim"])
@pytest.mark.parametrize("side_by_side", [False, True])
def test_mess_struct_with_inputs_and_outputs_on_the_velocities(read, count, side_by_side):
    block, cells = one_block(), np.empty(3, object)
    cells[:] = [sparse.csc_matrix(matrix) for matrix in block["N"]]
    eqn = {"E_": sparse.csc_matrix(block["E"]), "A_": sparse.csc_matrix(block["A"]), count: N_V}
    eqn |= {"B": FULL["B1"], "C": FULL["C1"], "haveE": True, "type": "N"}
    eqn["N_"] = sparse.hstack(list(cells)) if side_by_side else cells
    expected = normalise(without(FULL, "H", "B2", "C2", "f", "g", "v0"))
    assert_same_rows(read({"eqn": eqn}), expected)
    assert_same_rows(read({"eqn": eqn | {"E_": FULL["E11"]}}), expected)
    with pytest.raises(InputError, match="there are 4 velocities, but 5 columns"):
        read({"eqn": eqn | {count: 4}})


def test_mess_mass_matrix_that_is_switched_off(read):
    with pytest.warns(ParqbWarning, match="E_ is ignored"):
        rows = read({"E_": ODE["E"], "A_": ODE["A"], "B": ODE["B"], "C": ODE["C"], "haveE": False})
    assert_array_equal(rows.E11.toarray(), np.eye(N_V))


def test_slicot_file_with_integer_arrays_and_its_results(read):
    arrays = {"A": ODE["A"].astype(np.int16), "B": abs(ODE["B"]).astype(np.uint8)}
    arrays["C"] = sparse.csc_matrix(ODE["C"] > 0)
    results = dict.fromkeys(("w", "mag", "hsv", "S", "R"), np.ones((3, 3)))
    assert_same_rows(
        read(arrays | results), normalise({"A": ODE["A"], "B": abs(ODE["B"]), "C": ODE["C"] > 0})
    )


@pytest.mark.parametrize("mass", ["E", "M"])
def test_gradient_called_G(mass):
    with pytest.warns(ParqbWarning, match="G is read as the gradient"):
        rows = normalise(without(ODE, "E") | {mass: ODE["E"], "G": FULL["A12"], "g": FULL["g"]})
    assert_same_rows(rows, normalise(ODE | {"A12": FULL["A12"], "g": FULL["g"]}))


@pytest.mark.parametrize("pattern", ["rod.{}", "rod_{}.mtx", "rail_1.5-a.{}.mtx"])
def test_folder_named_after_its_model(tmp_path, pattern):
    write_matrix_market(tmp_path, ODE)
    for name in ODE:
        (tmp_path / f"{name}.mtx").rename(tmp_path / pattern.format(name))
    for note in (pattern.format("B") + ".names", "README", "rom.h5"):
        (tmp_path / note).write_text("heater\n")
    assert_same_rows(read_source(tmp_path), normalise(ODE))
    (tmp_path / "other.A").write_bytes((tmp_path / pattern.format("A")).read_bytes())
    with pytest.raises(InputError, match="several models: other, r"):
        read_source(tmp_path)


def test_second_order_systems_are_named(read, tmp_path):
    ports = {"B": np.ones(2), "C": np.ones(2)}
    folder = tmp_path / "beam"
    write_matrix_market(
        folder, {f"beam.{name}": a for name, a in (dict.fromkeys("MEK", EYE) | ports).items()}
    )
    for attempt in (
        lambda: read(dict.fromkeys("MDK", EYE) | ports),
        lambda: read({"eqn": dict.fromkeys(("M_", "E_", "K_"), EYE) | ports}),
        lambda: read_source(folder),
    ):
        with pytest.raises(InputError, match="second-order"):
            attempt()


def test_damping_beside_a_first_order_form_is_no_feed_through():
    with pytest.warns(ParqbWarning, match="D, K, M are ignored"):
        assert normalise(ODE | dict.fromkeys("MDK", EYE)).D is None


def test_feed_through_follows_the_chosen_inputs():
    D = np.arange(12.0).reshape(4, 3)
    assert_array_equal(normalise(ODE | {"D": sparse.csr_matrix(D)}, inputs=[2, 0]).D, D[:, [2, 0]])
    assert normalise({"a": -EYE, "b": [1, 1], "c": [1, 1], "d": 3}).D.tolist() == [[3]]


def pendulum():
    link = np.ones((1, 2))
    A = np.block([[ZERO, EYE, 0 * link.T], [-EYE, -EYE, link.T], [link, 0 * link, 0]])
    return {"E": block_diag(EYE, EYE + 1, 0), "A": A, "B": np.eye(5)[2], "C": np.eye(5)[0]}


REFUSALS = {
    "index 1.*1 of its 1": ODE | {"E": np.diag([0, 1, 1, 1, 1]), "A": np.ones((5, 5))},
    "index 1.*1 of its 2": one_block() | {"A": one_block()["A"] + np.diag(np.eye(N)[-1])},
    "index 3": pendulum(),
    "H has entries in the constraints": one_block() | {"H": np.ones((N, N * N))},
    "N has entries in the constraints": one_block() | {"N": np.ones((3, N, N))},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_is_outside_the_method_is_named(message):
    with pytest.raises(InputError, match=message):
        normalise(REFUSALS[message])
