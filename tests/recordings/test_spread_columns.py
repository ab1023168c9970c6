"""Columns and traces that lie beside a cell's voltage, and are no sweep."""

import numpy as np
import pytest
from factory import FactoryError, read_recording
from table_text import text

T = 0.5 * np.arange(200)
PA = np.where((T >= 20) & (T < 70), -50, 0)
V = -70 + 0.1 * PA + 0.2 * np.sin(T)
SD = 0.3 + 0.02 * np.cos(T)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "cell.csv").write_text(content)
        return read_recording(tmp_path / "cell.csv", **options)

    return read


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("Vm SD (mV)", SD),
        ("SEM", SD),
        ("Vm_std", SD),
        ("Vm variance (mV^2)", 100 * SD),
        ("mean - SD (mV)", V - SD),
        ("CI low", V - SD),
        ("I SD (pA)", 10 * SD),
        ("Streuung (mV)", SD),
        ("V2 (mV)", SD - 0.3),
    ],
)
def test_a_spread_is_no_sweep(read, heading, values):
    recording = read(text(f"time (ms),Vm mean (mV),{heading},I (pA)", T, V, values, PA))
    (sweep,) = recording
    np.testing.assert_allclose(sweep.voltage_mv, V, atol=1e-3)
    np.testing.assert_allclose(sweep.current_na, PA / 1000)
    assert "passed over" in " ".join(recording.notes).lower()


def test_a_spread_in_an_array_is_no_sweep(tmp_path):
    np.save(tmp_path / "cell.npy", [V, SD])
    assert len(read_recording(tmp_path / "cell.npy", dt=0.5, units="mV")) == 1


def test_a_spread_alone_is_refused(read):
    with pytest.raises(FactoryError, match="is a spread by its heading"):
        read(text("time (ms),Vm SD (mV),I (pA)", T, SD, PA))


def test_sweeps_that_only_resemble_a_spread_are_kept(read):
    assert len(read(text("time (ms),Wistar (mV),SD (mV)", T, V, V + 1))) == 2
    assert len(read(text("time (ms),V1 (mV),V2 (mV)", T, SD, SD + 1))) == 2  # from a baseline
    assert len(read(text("time (ms),V1 (mV),V2 (mV)", T, SD, SD + PA))) == 2  # of a model cell


def test_a_title_that_reads_like_hoc_is_a_title(read):
    table = text("time (ms),Vm (mV),I (pA)", T, V, PA)
    (sweep,) = read(f"Cell 3\ncreate date 2020-01-02\n{table}")
    assert sweep.samples == len(T)
