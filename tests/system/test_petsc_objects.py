import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

import parqb
from parqb.api.system import distributed
from parqb.io.checkpoint import fingerprint
from parqb.parallel.layout import Layout
from parqb.parallel.matrices import to_petsc
from parqb.parallel.runtime import MPI, PETSc
from tests.support.dense_systems import random_arrays
from tests.support.units import in_other_units

pytestmark = pytest.mark.ranks

ARRAYS = random_arrays(terms="N f")
ARRAYS["E11"] = ARRAYS["E11"] + ARRAYS["E11"].T


@pytest.fixture(params=["shared", "on one rank"])
def make(request, comm):
    """Makes PETSc objects, and destroys them after the test."""

    class Maker:
        ranks = comm if request.param == "shared" else MPI.COMM_SELF

        def __init__(self):
            self.objects = []

        def keep(self, item):
            self.objects.append(item)
            return item

        def matrix(self, array):
            rows, columns = (Layout.even(self.ranks, size) for size in array.shape)
            return self.keep(to_petsc(sparse.csr_matrix(array[rows.start : rows.stop]), columns))

        def vector(self, array):
            rows = Layout.even(self.ranks, len(array))
            vector = self.keep(PETSc.Vec().createMPI((rows.local_size, rows.size), comm=self.ranks))
            vector.array[:] = array[rows.start : rows.stop]
            return vector

    maker = Maker()
    yield maker
    for item in reversed(maker.objects):
        item.destroy()


def assert_same_system(given, arrays=ARRAYS):
    with parqb.QBSystem(**given) as found, parqb.QBSystem(**arrays) as expected:
        wanted = fingerprint(distributed(expected))
        for name in ("E11", "A11", "A12", "A21", "N", "B1", "B2", "C1", "C2", "f", "g"):
            assert fingerprint(distributed(found))[name] == pytest.approx(wanted[name]), name


@pytest.mark.parametrize("kind", ["sbaij", "baij", "dense"])
def test_storage_types(make, kind):
    E11 = make.matrix(ARRAYS["E11"])
    E11.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    E11 = make.keep(E11.convert(kind, PETSc.Mat()))
    assert_same_system(ARRAYS | {"E11": E11})
    assert E11.getType().endswith(kind)


def test_transposed_and_nested_matrices(make):
    A12 = make.keep(PETSc.Mat().createTranspose(make.matrix(ARRAYS["A12"].T)))
    A11 = make.keep(PETSc.Mat().createNest([[make.matrix(ARRAYS["A11"])]], comm=make.ranks))
    arrays = ARRAYS | {"A21": None}
    assert_same_system(arrays | {"A11": A11, "A12": A12}, arrays)


def test_a_badly_scaled_system_may_mix_shared_and_whole_matrices(make):
    arrays = in_other_units(ARRAYS, 0, decades=4)[0]
    assert_same_system(arrays | {name: make.matrix(arrays[name]) for name in ("A11", "A21")}, arrays)


def test_lists_of_vectors_and_matrices(make):
    lists = {"B1": list(map(make.vector, ARRAYS["B1"].T)), "C1": list(map(make.vector, ARRAYS["C1"]))}
    lists |= {"N": [make.matrix(ARRAYS["N1"]), ARRAYS["N2"]], "N1": None, "N2": None}
    assert_same_system(ARRAYS | lists | {"f": make.vector(ARRAYS["f"])})


def test_slepc_bases(make):
    SLEPc = pytest.importorskip("slepc4py.SLEPc")

    def basis(columns):
        vectors, bv = list(map(make.vector, columns)), make.keep(SLEPc.BV().create(make.ranks))
        bv.setSizesFromVec(vectors[0], len(vectors))
        bv.setFromOptions()
        for k, vector in enumerate(vectors):
            bv.insertVec(k, vector)
        return bv

    assert_same_system(ARRAYS | {"B1": basis(ARRAYS["B1"].T), "C1": basis(ARRAYS["C1"])})


def test_one_block_with_a_constant_pressure(make):
    gradient = ARRAYS["A12"] - ARRAYS["A12"].mean(axis=1, keepdims=True)
    blocks = {name: ARRAYS[name] for name in ("E11", "A11", "B1", "C1")} | {"A12": gradient}
    E = block_diag(np.zeros((4, 4)), ARRAYS["E11"])
    A = np.block([[np.zeros((4, 4)), gradient.T], [gradient, ARRAYS["A11"]]])
    ports = {"B": np.pad(ARRAYS["B1"], ((4, 0), (0, 0))), "C": np.pad(ARRAYS["C1"], ((0, 0), (4, 0)))}
    for mass in (E, make.matrix(E)):
        assert_same_system({"E": mass, "A": make.matrix(A), **ports}, blocks)
    with parqb.QBSystem(E=E, A=A, **ports) as system:
        assert (system.n_v, system.n_p, system.pressure_fixed) == (16, 3, True)


@pytest.mark.parametrize("names", [["A11"], ["A_visc"], ["A11", "A_visc"]])
def test_viscous_part(make, names):
    arrays = ARRAYS | {"A_visc": ARRAYS["N1"], "reynolds": 10, "reynolds_range": (20, 30)}
    assert_same_system(arrays | {name: make.matrix(arrays[name]) for name in names}, arrays)


def test_unusable_objects_are_refused_by_all_ranks(make):
    unassembled, destroyed = make.matrix(ARRAYS["A11"]), make.matrix(ARRAYS["A11"])
    if make.ranks.rank == make.ranks.size - 1:
        unassembled.setValue(15, 15, 1.0)
    destroyed.destroy()
    for message, item in {
        "type python": make.keep(PETSc.Mat().createPython((16, 16), object(), comm=make.ranks)),
        "A11 is not assembled": unassembled,
        "is not assembled": make.keep(PETSc.Mat().create(make.ranks)),
        "has been destroyed": destroyed,
        "has no type": make.keep(PETSc.Vec().create(make.ranks)),
        "is a PETSc KSP": make.keep(PETSc.KSP().create(make.ranks)),
        "NaN": make.matrix(np.diag([1.0] * 15 + [np.nan])),
    }.items():
        with pytest.raises(parqb.InputError, match=message):
            parqb.QBSystem(**ARRAYS | {"A11": item})
    unassembled.assemble()


def test_shared_matrix_that_one_rank_leaves_out(make, comm):
    if make.ranks.size == 1:
        pytest.skip("needs a matrix on several ranks")
    A11 = make.matrix(ARRAYS["A11"])
    with pytest.raises(parqb.InputError, match="on some ranks only"):
        parqb.QBSystem(**ARRAYS | {"A11": None if comm.rank else A11})
