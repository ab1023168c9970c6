"""No output replaces an input or a file of another kind, and partial files are cleared."""

import csv
import os
import subprocess
import sys

import factory
import numpy as np
import pytest
from factory import FactoryError
from factory.cli.application import _COMMANDS, _application
from factory.cli.flags import with_flags
from factory.fitting.example import STEPS_PA
from factory.support import figures, outputs, partials
from factory.support.files import replacing
from factory.support.html import write_report
from factory.support.outputs import check_output
from factory.tables.results import write_csv
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

PROTOCOL = "time (ms),I (nA)\n0,0\n1,0.2\n2,0.2\n3,0\n"
RECORDING = "time_ms,voltage_soma_mV\n0,-70\n0.1,-69.5\n0.2,-69\n"
SIMULATE = "simulate", "izhikevich"
SENSITIVITY = "sensitivity", "izhikevich", "--points=1", "--workers=1"
KILLED_WRITER = """
import os, pathlib, sys
from factory.support.partials import partial_path
partial_path(pathlib.Path(sys.argv[1])).write_text("half")
os._exit(1)
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(*arguments):
    arguments = list(map(str, arguments))
    result = CliRunner().invoke(_application(*_COMMANDS), arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def users_picture(path):
    figures.panels(1, 1, (1, 1))[0].savefig(path)


@pytest.mark.parametrize(
    ("arguments", "work", "content"),
    [
        ((*SIMULATE, "-o", "mine.csv"), "simulate", RECORDING),
        ((*SIMULATE, "-o", "mine.png"), "simulate", None),
        ((*SENSITIVITY, "--stimulus", "mine.csv"), "sensitivity", PROTOCOL),
        ((*SENSITIVITY, "-o", "mine.png"), "sensitivity", None),
        (("connections", "v.csv", "-o", "mine.csv"), "find_connections", "unit,score\na,1\n"),
        (("connections", "v.csv", "-o", "s.csv", "--report", "my.html"), "find_connections", "<p>"),
    ],
)  # fmt: skip
def test_a_users_file_is_refused_before_any_work(arguments, work, content, tmp_path, monkeypatch):
    path = tmp_path / arguments[-1]
    path.write_text(content) if content else users_picture(path)
    before = path.read_bytes()
    monkeypatch.setattr(factory, work, lambda *_, **__: 1 / 0)
    with pytest.raises(FactoryError, match=f"{path.name} exists, and is not") as refusal:
        command(*arguments)
    assert with_flags(str(refusal.value)).endswith("with --force.") and path.read_bytes() == before
    with pytest.raises(ZeroDivisionError):
        command(*arguments, "--force")


@pytest.mark.parametrize("name", ["out.csv", "out.png"])
def test_simulate_replaces_its_own_output_and_no_other_command_does(name, tmp_path):
    command(*SIMULATE, "-o", name)
    first = (tmp_path / name).read_bytes()
    command(*SIMULATE, "-o", name, "--set=duration=50")
    assert (tmp_path / name).read_bytes() != first
    with pytest.raises(FactoryError, match=r"is not a .* by `factory sensitivity`"):
        command(*SENSITIVITY, "-o" if name == "out.png" else "--stimulus", name)


def test_a_proposed_stimulus_is_replaced_unless_it_is_the_input(tmp_path):
    (tmp_path / "next.csv").write_text(PROTOCOL)
    passive = "sensitivity", "hh-4e", "--points=1", "--workers=1", "--set=duration=20"
    command(*passive, "--stimulus=next.csv", "-o", "found.png", "--force")
    command(*passive, "--stimulus=next.csv", "-o", "found.png")
    assert np.loadtxt("next.csv", delimiter=",", skiprows=1)[0, 0] == 0
    with pytest.raises(FactoryError, match="one of the inputs"):
        command(*passive, "--stimulus=next.csv", "--set=stimulus.file=next.csv")


def test_connections_replaces_its_own_table_and_report(tmp_path):
    random = np.random.default_rng(0)
    np.save("v.npy", random.normal(-65, 1, 5000))
    write_csv(tmp_path / "s.csv", ["unit", "time_ms"], [("a", t) for t in range(50, 4900, 70)])
    arguments = "connections", "v.npy", "--dt=1", "--spikes=s.csv", "--report=r.html"
    command(*arguments, "-o", "scores.csv")
    command(*arguments, "-o", "scores.csv")
    with pytest.raises(FactoryError, match="one of the inputs"):
        command(*arguments, "-o", "s.csv")


@pytest.mark.parametrize("name", ["metrics.json", "report.html"])
def test_a_study_keeps_what_else_lies_in_its_folder(name, tmp_path):
    if name == "report.html":
        write_report(tmp_path / name, "Evaluation of run", [])
    else:
        (tmp_path / name).write_text('{"series": []}')
    with pytest.raises(FactoryError, match=f"{name} exists, and is not a column's"):
        command("column", "-o", tmp_path)
    with pytest.raises(FactoryError, match="is not a column"):
        command("column", "hh-7", "-o", tmp_path, "--force")


def test_the_demo_tells_its_cell_from_a_recording_with_the_same_headings(tmp_path, monkeypatch):
    monkeypatch.setattr("factory.cli.demo.require", lambda *_: None)
    monkeypatch.setattr("factory.cli.demo.generate", lambda *_, **__: 1 / 0)
    heading = ["time (ms)", *(f"V{n} (mV)" for n in range(10)), *(f"I{n} (pA)" for n in range(10))]
    rest = [0, *[-70] * 10, *[0] * 10]
    write_csv(tmp_path / "cell.csv", heading, [rest, [1, *[-60] * 10, *range(10, 110, 10)]])
    with pytest.raises(FactoryError, match="is not the demo's"):
        command("demo", "-o", tmp_path)
    write_csv(tmp_path / "cell.csv", heading, [rest, [1, *[-60] * 10, *STEPS_PA]])
    with pytest.raises(ZeroDivisionError):
        command("demo", "-o", tmp_path)


def test_a_result_does_not_overwrite_the_file_that_it_was_made_from(tmp_path):
    (path := tmp_path / "protocol.csv").write_text(PROTOCOL)
    (tmp_path / "link.csv").symlink_to(path)
    trace = factory.simulate("hh-4e", overrides={"stimulus.file": "protocol.csv"})["voltage"]
    for name in ("protocol.csv", "link.csv"):
        with pytest.raises(FactoryError, match="one of the inputs"):
            trace.to_csv(name)
    (tmp_path / "other.csv").write_text(RECORDING)
    with pytest.raises(FactoryError, match="one of the inputs"):
        factory.read_recording("other.csv")[:1].to_csv("other.csv")
    trace.to_csv("other.csv")  # the user names it, as with pandas
    assert path.read_text() == PROTOCOL and (tmp_path / "other.csv").read_text() != RECORDING
    trace.to_csv(path, force=True)
    assert path.read_text() != PROTOCOL


@given(st.integers(-5, 5), st.integers(6, 20), st.sampled_from([1e-5, 0.025, 0.1, 1, 7]))
def test_signed_times_keep_their_values_and_mark_the_file(tmp_path_factory, start, count, dt_ms):
    path, time_ms = tmp_path_factory.mktemp("t") / "t.csv", dt_ms * np.arange(start, start + count)
    kind = outputs.series("a series", "t,v")
    write_csv(path, ["t", "v"], ((time, 1) for time in outputs.signed_times(time_ms)))
    read = [float(row["t"]) for row in csv.DictReader(path.read_text().splitlines())]
    assert read == pytest.approx(time_ms) and kind.holds(path)
    for form in ("%g", "%+g", "%.18e"):
        table = np.column_stack([np.append(time_ms, 200), np.ones(count + 1)])
        np.savetxt(path, table, form, ",", header="t,v", comments="")
        assert not kind.holds(path)


def test_the_guard_passes_an_empty_file_and_never_a_folder(tmp_path):
    kind = outputs.json_object("metrics", "error")
    (tmp_path / "empty").touch()
    check_output(tmp_path / "empty", kind)
    with pytest.raises(FactoryError, match="is a folder"):
        check_output(tmp_path, kind, force=True)
    os.mkfifo(tmp_path / "pipe")
    for content in (b"\xff\xfe\x00", b"[" * 10**5, b'["error"]'):
        (tmp_path / "odd").write_bytes(content)
        for name in ("odd", "pipe"):
            with pytest.raises(FactoryError, match="is not metrics"):
                check_output(tmp_path / name, kind)


def test_an_export_clears_what_a_killed_one_left_and_replaces_only_by_force(
    small_dataset, tmp_path
):
    subprocess.run([sys.executable, "-c", KILLED_WRITER, tmp_path], check=False)
    (abandoned,) = tmp_path.glob(".*.partial")
    (being_written := partials.partial_path(tmp_path)).touch()
    (users_own := tmp_path / ".thesis.partial").touch()
    os.utime(users_own, (0, 0))
    factory.export_dataset(small_dataset, "ex.h5", workers=1)
    assert not abandoned.exists() and being_written.exists() and users_own.exists()
    with pytest.raises(FactoryError, match=r"ex\.h5 exists"):
        factory.export_dataset(small_dataset, "ex.h5", workers=1)
    size = (tmp_path / "ex.h5").stat().st_size
    command("export", small_dataset, "-o", "ex.h5", "--layout=2019", "--workers=1", "--force")
    assert (tmp_path / "ex.h5").stat().st_size > 3 * size


def test_a_staging_folder_is_cleared_too(tmp_path):
    subprocess.run([sys.executable, "-c", KILLED_WRITER, tmp_path], check=False)
    assert list(tmp_path.glob(".*.partial"))
    factory.generate_dataset("hh-7", 1, "data", workers=1, audit=0, stage=tmp_path).close()
    assert not list(tmp_path.glob(".*.partial"))


def test_a_folder_of_many_files_is_not_listed_for_every_write(tmp_path, monkeypatch):
    listings, clock = [], iter(range(1000))
    monkeypatch.setattr(partials.time, "monotonic", lambda: next(clock))
    monkeypatch.setattr(os, "listdir", lambda folder: listings.append(folder) or ["a"] * 2000)
    for number in range(20):
        with replacing(tmp_path / str(number)) as partial:
            partial.touch()
    assert listings == [tmp_path]
