import numpy as np
import pytest

import parqb
from parqb.plots.style import drawing

TIMES = np.linspace(0, 1, 6)
LAGS = {"A": np.diag([-1.0, -2.0]), "B": np.eye(2), "C": [[1.0, 1.0]]}


def panels(figure):
    return {axes.get_title("left").split(",")[0].split(":")[0]: axes for axes in figure.get_axes()}


def test_the_overview_shows_the_input_and_one_style_for_the_full_system():
    with parqb.QBSystem(**LAGS) as system:
        comparison = parqb.compare(system, parqb.dense_model(system), ["t", "1-t"], TIMES, gains=True)
    shown = panels(comparison.plot())
    assert shown.keys() == {"Input", "Outputs", "Errors", "Frequency response", "Poles of the reduced model"}
    np.testing.assert_allclose([line.get_ydata() for line in shown["Input"].lines], [TIMES, 1 - TIMES])
    assert all(axes.get_ylabel() and (axes.get_xlabel() or name == "Input") for name, axes in shown.items())
    in_time, in_frequency = shown["Outputs"].lines[0], shown["Frequency response"].lines[0]
    np.testing.assert_array_equal(in_time.get_ydata(), comparison.full[:, 0])
    omega, gain = in_frequency.get_data()
    np.testing.assert_allclose(gain**2, 1 / (1 + omega**2) + 1 / (4 + omega**2))
    assert len({(line.get_linestyle(), line.get_marker()) for line in (in_time, in_frequency)}) == 1


@pytest.mark.slow
def test_fields_and_sweeps_get_their_panels_and_vector_files(tmp_path):
    with parqb.cavity(2, 4) as system:
        rom = parqb.reduce(system, 4, tol=1e-2).rom
        comparison = parqb.compare(system, rom, 1, TIMES, figures=tmp_path, figure_format="svg")
    assert {"Convergence", "Full $|v|$"} <= panels(comparison.plot()).keys()
    assert all("<svg" in (tmp_path / name).read_text() for name in ("response.svg", "fields.svg"))


def test_a_figure_that_the_user_saves_later_has_truetype_fonts(tmp_path):
    with drawing(1, 1) as figure:
        figure.text(0.5, 0.5, "y")
    figure.savefig(tmp_path / "a.pdf")
    content = (tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content


def test_a_drawing_that_fails_leaves_the_old_file(tmp_path):
    (tmp_path / "a.png").write_text("old")
    with pytest.raises(ValueError, match="nonsense"), drawing(1, 1, tmp_path / "a.png") as figure:
        figure.text(0.5, 0.5, r"$\nonsense$")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
