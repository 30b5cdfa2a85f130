import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import spsolve

from parqb.errors import InputError, ParqbWarning
from parqb.io.source import read_source
from tests.support.user_arrays import assert_same_rows, without

SHAPES = dict.fromkeys(("M", "A", "L1", "L2"), (4, 4)) | {"H": (4, 16), "J": (2, 4), "B": (4, 3)}
SHAPES |= dict.fromkeys(("fv", "fv_diff", "fv_conv"), (4,)) | {"fp": (2,), "fp_div": (2,)}
SHAPES |= {"Cv": (2, 4), "Cp": (1, 2), "coors": (2, 2)}
RANDOM = np.random.default_rng(0)
FILE = {name: RANDOM.normal(size=shape) for name, shape in SHAPES.items()} | {
    "xinds": [2, 0],
    "yinds": [3, 1],
}
ROBIN = FILE | {"Arob": RANDOM.normal(size=(4, 4)), "Brob": RANDOM.normal(size=(4, 2))}


@pytest.fixture
def read(tmp_path):
    def read(arrays, **options):
        scipy.io.savemat(tmp_path / "flow.mat", arrays)
        return read_source(tmp_path / "flow.mat", **options)

    return read


def quadratic(H, v):
    return np.bincount(H.i, H.value * v[H.j] * v[H.k], minlength=len(v))


def test_equations(read):
    rows, d = read(FILE, reynolds=8), FILE
    v, p, u = np.arange(4.0), np.array([2.0, -1]), np.array([1.0, 2, 3])
    left = (d["A"] / 8 + d["L1"] + d["L2"]) @ v + d["H"] @ np.kron(v, v) - d["J"].T @ p
    right = d["B"] @ u + d["fv"] + d["fv_diff"] / 8 + d["fv_conv"]
    assert_allclose(rows.A11 @ v + rows.A12 @ p + quadratic(rows.H, v) + rows.B1 @ u + rows.f, right - left)
    assert_allclose(rows.A21 @ v + rows.g, d["J"] @ v - d["fp"] - d["fp_div"])
    assert_array_equal(rows.E11.toarray(), d["M"])
    assert_array_equal(rows.C1 @ v + rows.C2 @ p, d["Cv"] @ v)
    assert_array_equal(rows.coordinates, d["coors"][[1, 1, 0, 0]])
    assert rows.components.tolist() == [0, 1, 0, 1]


def test_pressure_outputs_come_last_in_any_letter_case(read):
    rows = read({name.lower(): array for name, array in FILE.items()}, reynolds=1, pressure_outputs=True)
    assert_array_equal(np.hstack([rows.C1, rows.C2]), block_diag(FILE["Cv"], FILE["Cp"]))


def test_robin_control(read):
    rows = read(ROBIN, reynolds=8, robin_penalty=0.25, inputs=[1, 4])
    assert_allclose((rows.A11 - read(FILE, reynolds=8).A11).toarray(), -4 * ROBIN["Arob"])
    assert_allclose(rows.B1, np.column_stack([4 * ROBIN["Brob"][:, 1], FILE["B"][:, 2]]))
    with pytest.warns(ParqbWarning, match="B is ignored.* as 2 to 4"):
        assert_allclose(read(ROBIN, reynolds=8, robin_penalty=0.25).B1, 4 * ROBIN["Brob"])


@pytest.mark.parametrize("penalty", [None, 1e-3])
@pytest.mark.parametrize("Brob", [np.zeros((4, 2)), np.zeros((0, 0))])
def test_without_robin_inputs_B_acts(read, Brob, penalty):
    with pytest.warns(ParqbWarning, match="Brob is empty or zero"):
        rows = read(FILE | {"Arob": np.zeros((4, 4)), "Brob": Brob}, reynolds=8, robin_penalty=penalty)
    assert_same_rows(rows, read(FILE, reynolds=8))


def test_range_of_reynolds_numbers(read):
    rows = read(FILE, reynolds=(2, 6))
    assert (rows.viscous.reynolds, rows.viscous.reynolds_range) == (3, (2, 6))
    theta, fixed = 3 / 5 - 1, read(FILE, reynolds=5)
    assert_allclose((rows.A11 + theta * rows.viscous.A).toarray(), fixed.A11.toarray())
    assert_allclose(rows.f + theta * rows.viscous.f, fixed.f)
    assert fixed.viscous is None


def test_array_from_outside_the_layout_is_named(read):
    with pytest.warns(ParqbWarning, match="^N is ignored"):
        read(FILE | {"N": np.eye(4), "v_ss_nse": np.ones(4)}, reynolds=1)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        (FILE, {"reynolds": None}, "Give `reynolds`"),
        (FILE, {"reynolds": 0}, "`reynolds` is 0"),
        (FILE, {"reynolds": np.nan}, "`reynolds` is nan"),
        (FILE, {"robin_penalty": 1}, "has neither"),
        (ROBIN, {}, "with `robin_penalty`"),
        (ROBIN, {"robin_penalty": -1}, "`robin_penalty` is -1"),
        (without(FILE, "fv_conv"), {}, "fv_conv is missing"),
        (without(FILE, "Cp"), {"pressure_outputs": True}, "Cp is missing"),
        (FILE | {"L2": np.eye(3)}, {}, "L2 is 3 × 3"),
        (FILE | {"xinds": [3, 1]}, {}, "xinds and yinds"),
    ],
)
def test_refusal(read, arrays, options, message):
    with pytest.raises(InputError, match=message):
        read(arrays, **{"reynolds": 1} | options)


def test_public_cavity_has_the_reference_steady_outputs(reference_data):
    rows = read_source(reference_data / "drivencavity__mats_NV3042_Re1.mat", reynolds=100)
    H, v = rows.H, np.zeros(3042)
    for _ in range(5):
        convection = sum(
            sparse.csr_matrix((H.value * v[a], (H.i, b)), rows.A11.shape) for a, b in ((H.j, H.k), (H.k, H.j))
        )
        jacobian = sparse.bmat([[rows.A11 + convection, rows.A12[:, 1:]], [rows.A21[1:], None]], "csc")
        v = spsolve(jacobian, np.append(quadratic(H, v) - rows.f, -rows.g[1:]))[:3042]
    reference = np.loadtxt(reference_data / "cavity3042_response.csv", delimiter=",", skiprows=1)[0, 1:]
    assert_allclose(rows.C1 @ v, reference, atol=1e-8)
