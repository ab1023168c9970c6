import json

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.models import load_recipe
from factory.models.cell.protocol import CellProtocol
from factory.recipe.source import parse_assignments, preset_names
from factory.tables.cells import read_numbers
from harness import refusal, run
from hypothesis import given
from hypothesis import strategies as st


def current(**overrides):
    return CellProtocol(
        load_recipe("hh-7", {k.replace("__", "."): v for k, v in overrides.items()})
    ).commands[0]


@pytest.mark.parametrize("name", [name for name in preset_names() if "bbp" not in name])
def test_a_printed_preset_is_that_recipe(tmp_path, name):
    from factory.recipe.source import preset_path

    (tmp_path / "mine.toml").write_text(
        preset_path(name).read_text(), encoding="utf-8-sig", newline="\r\n"
    )
    assert load_recipe(tmp_path / "mine.toml") == load_recipe(name)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("duraton=5", "unknown key 'duraton'. Did you mean 'duration'"),
        ("record.Window=[1,2]", "record: unknown key 'Window'. Did you mean 'window'"),
        ("record.window=[9,2]", "record: the window is inverted"),
        ("dt=fast", "dt: .*number.*'fast'"),
        ("dt=nan", "dt: .*finite"),
        ("dt=1e-9", "limit is 20,000,000"),
        ("stimulus.kind=stpe", "Did you mean 'step'"),
        ("stimulus.kind=step", "stimulus.amplitude: this key is required"),
        ("stimulus.file=absent.csv", "stimulus.file: .*absent.csv does not exist"),
        ("parameters.gl.targets=soma.hh.gl()", "is not an address"),
        ("parameters.gl.targets=axon.pas.g", "parameters.gl: axon.pas.g: .* no region 'axon'"),
        ("parameters.gl.targets=soma.na.gbarr", "Did you mean 'gbar'"),
        ("parameters.gl.targets=soma.na.shift", "is GLOBAL"),
        ("parameters.gl.targets=soma.nseg", "cannot be varied"),
        ("record.sites=dend[4]", "record.sites: .*last section of dend"),
        ("accept.spikes.7.min=1", "is a list of 2"),
        ("sampling.method=grid", "points"),
        ("model=brain", "no model 'brain'"),
    ],
)
def test_a_bad_key_is_named(setting, message):
    with pytest.raises(FactoryError, match=message):
        factory.simulate("hh-7", overrides=parse_assignments([setting], "--set"), engine="neuron")


def test_paths_start_at_the_recipe_but_overrides_at_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "sub").mkdir()
    for path in ("i.csv", "sub/i.csv"):
        (tmp_path / path).write_text("1\n2\n")
    (tmp_path / "sub/r.toml").write_text('cell.kind = "izhikevich"\nstimulus.file = "i.csv"')
    monkeypatch.chdir(tmp_path)
    assert load_recipe("sub/r.toml").stimulus[0].file == tmp_path / "sub/i.csv"
    assert (
        load_recipe("sub/r.toml", {"stimulus.file": "i.csv"}).stimulus[0].file == tmp_path / "i.csv"
    )


def test_the_chirp_is_the_authors_file(shared):
    path = shared / "cells/chirp23a.csv"
    np.testing.assert_allclose(current(), 0.3 * np.loadtxt(path), atol=1e-8)
    from_file = current(stimulus__file=path, stimulus__dt=0.02, stimulus__scale=0.3)
    np.testing.assert_allclose(from_file, current(), atol=1e-8)


def test_steps_and_ramps():
    keys = {"start": 0.04, "stop": 0.12, "amplitude": 2, "offset": 1}
    assert current(duration=0.14, stimulus=keys | {"kind": "step"}).tolist() == [
        1,
        1,
        3,
        3,
        3,
        3,
        1,
    ]
    ramp = current(duration=0.14, stimulus=keys | {"kind": "ramp"})
    assert ramp.tolist() == [1, 1, 1.25, 1.75, 2.25, 2.75, 1]


def test_noise_has_its_moments_and_follows_its_seed():
    keys = {"kind": "noise", "mean": 1, "std": 2, "tau": 0.5}
    noise = current(duration=5000, dt=0.025, stimulus=keys)
    assert (noise.mean(), noise.std()) == pytest.approx((1, 2), abs=0.08)
    assert np.corrcoef(noise[:-20], noise[20:])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)
    np.testing.assert_array_equal(current(duration=10, dt=0.05, stimulus=keys), noise[:400:2])
    assert current(duration=10, dt=0.025, stimulus=keys | {"seed": 1})[0] != noise[0]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("0.5\n-1\n", {"dt": 0.04}),
        ("I (pA)\n500\n-1000\n", {"dt": 0.04}),
        ("time [s];current_nA\n0;0,5\n0,00004;-1\n", {}),
    ],
)
def test_a_stimulus_file_is_held_between_its_samples(tmp_path, text, keys):
    (tmp_path / "i.csv").write_text(text)
    assert current(stimulus={"file": tmp_path / "i.csv", **keys}).tolist() == [0.5, 0.5, -1, -1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,5\n0,25\n1,5\n", "decimal commas"),
        ("1\n2\nn/a\n", "line 3, column 1: 'n/a' is not a number"),
        ("0;1,250\n1;2,500\n", "decimals or thousands"),
        ("0,,1\n1,2,3\n", "line 1, column 2"),
        ("V (mV)\n1\n2\n", "units that do not fit"),
        ("", "no table"),
    ],
)
def test_an_ambiguous_stimulus_file_is_refused(tmp_path, text, message):
    (tmp_path / "i.csv").write_text(text)
    with pytest.raises(FactoryError, match=message):
        current(stimulus__file=tmp_path / "i.csv")


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 3), min_size=1, max_size=5),
    st.sampled_from([",", ";", "\t", "  ", " , "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Zelle 3, µA\n", "# 1 2 3\n"]),
)
def test_tables_survive_the_ways_people_save_them(
    tmp_path_factory, rows, separator, encoding, newline, title
):
    lines = [separator.join(map(str, row)) for row in [("a", "b", "c"), *rows]]
    path = tmp_path_factory.getbasetemp() / "table.csv"
    path.write_bytes((title + newline.join(lines)).encode(encoding))
    table = read_numbers(path)
    assert table.header == ["a", "b", "c"] and table.values.tolist() == [list(row) for row in rows]


@pytest.mark.parametrize(
    "text",
    [
        "I (pA),time (ms)\n100,0\n200,0.5\n",
        "time,I\ns,pA\n0,100\n0.0005,200\n",
        "time_ms,I_pA,note\n0,100,checked\n0.5,200,ok\n",
        "time_ms,I_pA\n０,１００\n0.5,200\n",
    ],
)
def test_column_order_units_rows_and_remarks_change_nothing(tmp_path, text):
    (tmp_path / "i.csv").write_text(text)
    (stimulus,) = load_recipe("hh-7", {"stimulus": {"file": tmp_path / "i.csv"}}).stimulus
    assert stimulus.command(0.5, 2).tolist() == [0.1, 0.2]


@pytest.mark.parametrize("cell", ["#DIV/0!", "n/a", "about 0"])
def test_a_faulty_first_row_is_not_taken_for_a_header_or_comment(tmp_path, cell):
    (tmp_path / "i.csv").write_text(f"time,I\n{cell},0.1\n0.5,0.2\n1,0.3\n")
    with pytest.raises(factory.FactoryError, match="line 2, column 1"):
        read_numbers(tmp_path / "i.csv")


@pytest.mark.slow
def test_the_commands_that_show_things(small_dataset, tmp_path):
    assert all(name in run("recipes").stdout for name in preset_names())
    assert "[parameters.gl]" in run("recipes", "hh-7").stdout
    assert "Did you mean 'hh-7'" in refusal("recipes", "hh7")
    run(
        "simulate",
        "izhikevich",
        "--param",
        "d=4",
        "--engine=neuron",
        "-o",
        tmp_path / "v.csv",
        check=True,
    )
    table = np.genfromtxt(tmp_path / "v.csv", delimiter=",", names=True)
    expected = factory.simulate("izhikevich", {"d": 4}, engine="neuron")["voltage"].values[0]
    assert table.dtype.names == ("time_ms", "voltage_soma_mV") and table["time_ms"][-1] == 459.98
    np.testing.assert_allclose(table["voltage_soma_mV"], expected, atol=1e-6)
    run("simulate", "izhikevich", "-o", tmp_path / "v.png", check=True)
    summary = json.loads(run("inspect", small_dataset, "--json", "-o", tmp_path / "d.png").stdout)
    assert summary["rows"] == sum(summary["status"].values()) == 100
    assert all((tmp_path / name).read_bytes()[1:4] == b"PNG" for name in ("v.png", "d.png"))
