import pytest
from scipy.sparse import coo_matrix

from parqb.errors import InputError, ParqbWarning
from parqb.io.formats.matrix_market import read_matrix_market


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "A.mtx").write_bytes(f"%%MatrixMarket matrix {text}".encode(encoding))
        return coo_matrix(read_matrix_market(tmp_path / "A.mtx")).toarray().tolist()

    return read


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("coordinate real symmetric\n2 2 2\n1 1 1\n2 1 3\n", [[1, 3], [3, 0]]),
        ("coordinate integer skew-symmetric\n2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
        ("coordinate pattern general\n1 2 1\n1 2\n", [[0, 1]]),
        ("coordinate complex general\n1 1 1\n1 1 2 0\n", [[2]]),
        ("coordinate real general\n1 2 0\n", [[0, 0]]),
        ("COORDINATE Real General\r\n% note\r\n\r\n 1 1 1\r\n\r\n1\t1 1.5D+01\r\n", [[15]]),
        ("coordinate integer general\n1 2 2\n1.0 1e0 +.5 % note\n 1  2  2.5e-300 \n", [[0.5, 2.5e-300]]),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n1 2 3\n", [[0, 4], [4, 0]]),
        ("array real general\n2 2\n1\n2\n3\n4\n", [[1, 3], [2, 4]]),
        ("array real symmetric\n3 3\n1\n2\n3\n4\n5\n6\n", [[1, 2, 3], [2, 4, 5], [3, 5, 6]]),
        ("array real skew-symmetric\n2 2\n7\n", [[0, -7], [7, 0]]),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_forms(read, text, matrix, encoding):
    assert read(text, encoding) == matrix


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real\n1 1 0\n", "Begin it with"),
        ("coordinate real general\n1 -1 0\n", "where its sizes should"),
        ("coordinate real general\n2 2 1\n0 0 1\n", "count from 1"),
        ("coordinate real general\n2 2 1\n1 1 1\n2 2 1\n", "2 entries, but its header says 1"),
        ("coordinate real general\n2 2 1\n1 1 1,5\n", "line 3 is '1 1 1,5', with a decimal comma"),
        ("coordinate real general\n2 2 1\n1 1\n", "line 3 is '1 1', not 3 number"),
        ("coordinate real general\n2 2 1\n1 1 1.5x\n", "not 3 number"),
        ("coordinate real general\n2 2 1\n1 3 1\n", "outside its 2 × 2"),
        ("coordinate real general\n2 2 1\n1 1.5 1\n", "whole numbers"),
        ("coordinate real general\n2 2 999999999999\n1 1 1\n", "header says 999,999,999,999"),
        ("array real general\n999999 999999\n1\n", "header says 999,998,000,001"),
        ("coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "both sides of the diagonal"),
        ("array real symmetric\n2 1\n1\n2\n", "called symmetric, but is 2 × 1"),
    ],
)
def test_refusal(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_last_number_that_may_be_cut_short(read):
    with pytest.warns(ParqbWarning, match="may be truncated"):
        assert read("array real general\n1 1\n1.25") == [[1.25]]
