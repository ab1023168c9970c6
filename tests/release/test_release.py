import re
import shutil
import subprocess
import sys

import factory
import h5py
import numpy as np
import pytest
from factory import FactoryError
from factory.dataset.layout import list_shards
from harness import MODELS, need, refusal, run, user_recipe

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def release(small_dataset, tmp_path_factory):
    """Moved after it was made."""
    folder = tmp_path_factory.mktemp("release")
    flags = "--shard-mb=0.2", "--licence=CC-BY-4.0", "--name=<b>Cells</b> | 7", "--citation=[a](b)"
    run("release", small_dataset, "-o", folder / "made", *flags, check=True)
    return (folder / "made").rename(folder / "moved")


@pytest.fixture
def copy(release, tmp_path):
    return shutil.copytree(release, tmp_path / "copy")


def test_it_holds_the_accepted_rows_shuffled_within_their_splits(release, small_dataset):
    with h5py.File(release / "dataset.h5") as ours, h5py.File(small_dataset / "dataset.h5") as made:
        index, split = ours["index"][()], ours["split"][()]
        np.testing.assert_array_equal(np.sort(index), np.flatnonzero(made["status"][()] == 0))
        for name in ("parameters", "split", "signals/voltage", "summary/spike_count", "cell"):
            np.testing.assert_array_equal(ours[name], made[name][()][index])
    assert (np.diff(split.astype(int)) >= 0).all()
    assert abs(np.corrcoef(index[split == 0], np.arange(sum(split == 0)))[0, 1]) < 0.4
    sizes = [[], [], []]
    for shard in list_shards(release):
        (only,) = set(split[shard.start : shard.stop])
        sizes[only].append(shard.stop - shard.start)
    assert len(sizes[0]) > 2 and all(np.ptp(each) <= 1 for each in sizes)


def test_it_is_the_same_each_time_and_however_the_work_is_cut(
    release, small_dataset, tmp_path, monkeypatch
):
    monkeypatch.setattr("factory.dataset.parts._PART_VALUES", 50_000)
    again = factory.release_dataset(small_dataset, tmp_path, shard_mb=0.2, workers=1)
    np.testing.assert_array_equal(
        again.signal("voltage"), factory.Dataset(release).signal("voltage")
    )


def test_other_tools_accept_it(release):
    need(shutil.which("sha256sum"), "sha256sum is not installed")
    output = subprocess.check_output(["sha256sum", "-c", "SHA256SUMS"], cwd=release, text=True)
    assert output.count(": OK") == sum(path.is_file() for path in release.rglob("*")) - 1

    import mlcroissant

    described = mlcroissant.Dataset(jsonld=release / "croissant.json")
    assert not described.metadata.issues.errors
    assert described.metadata.creators and described.metadata.url and described.metadata.license
    assert sum(r["shards/rows"] for r in described.records("shards")) == len(
        factory.Dataset(release)
    )

    card = (release / "README.md").read_text()
    code = (
        re.search(r"```python\n(.*?)```", card, re.S)[1] + "print(traces.shape, traces.min() < -60)"
    )
    program = "import sys; sys.modules['factory'] = None\n" + code
    output = subprocess.check_output([sys.executable, "-c", program], cwd=release, text=True)
    assert output.endswith("1, 9000) True\n")
    assert r"\<b\>Cells\</b\> \| 7" in card and "[a](b)" not in card
    assert all(
        word in card for word in ("gna_soma", "Acceptance", "Audit: 3", "core-hours", "CC-BY")
    )


def test_verify_names_each_changed_file(copy):
    assert "complete and sound" in run("verify", copy, "--resimulate", 5).stdout
    with (copy / "README.md").open("a") as card:
        card.write("more")
    (copy / "overview.png").unlink()
    shard = copy / list_shards(copy)[1].name
    shard.write_bytes(shard.read_bytes()[:-1])
    faults = " ".join(factory.verify_dataset(copy))
    assert all(
        name in faults for name in ("README.md does not", "overview.png is miss", shard.name)
    )
    assert "is a release" in refusal("generate", "hh-7", "-n", 200, "-o", copy)


def test_resimulating_finds_rows_that_the_recipe_does_not_make(small_dataset):
    assert factory.verify_dataset(small_dataset, resimulate=9) == []
    faults = factory.verify_dataset(small_dataset, resimulate=9, overrides={"cell.celsius": 36})
    assert len(faults) >= 7 and "differs from its new simulation" in faults[0]


def test_a_users_model_travels_with_it_and_nothing_else(tmp_path):
    home = shutil.copytree(MODELS / "faulty", tmp_path / "private")
    (home / "secret.py").write_text("unrelated = 1")
    (home / "sizes.py").write_text("unused = 1")
    with (home / "cell.py").open("a") as script:
        script.write("import sizes\n")
    np.savetxt(home / "current.csv", np.linspace(0, 0.3, 900))
    stochastic = 'mode = { targets = "soma.fault.mode", low = 5, high = 5 }'
    recipe = user_recipe(home, "cell.py", stochastic)
    overrides = {"stimulus.file": home / "current.csv", "stimulus.dt": 0.025}
    factory.generate_dataset(recipe, 6, tmp_path / "d", overrides=overrides, workers=1)
    release = factory.release_dataset(tmp_path / "d", tmp_path / "r").folder
    shutil.rmtree(home)
    names = {path.name for path in release.glob("inputs/*/*")}
    assert names == {"cell.py", "fault.mod", "sizes.py", "current.csv"}
    assert not any(b"private" in path.read_bytes() for path in release.rglob("*") if path.is_file())
    assert factory.verify_dataset(release, resimulate=6) == []
    again = factory.generate_dataset(release / "recipe.toml", 6, tmp_path / "again", workers=1)
    np.testing.assert_array_equal(
        again.signal("voltage"), factory.Dataset(tmp_path / "d").signal("voltage")
    )


def test_a_blue_brain_cell_is_left_out_until_the_reader_supplies_it(bbp, tmp_path):
    overrides = {"cell.path": bbp / "L5_NGC_bNAC219_1", "duration": 30, "accept.spikes": []}
    factory.generate_dataset("bbp", 2, tmp_path / "d", overrides=overrides, engine="neuron")
    release = factory.release_dataset(tmp_path / "d", tmp_path / "r")
    assert not (release.folder / "inputs").exists()
    assert "CC BY-NC-SA" in (release.folder / "README.md").read_text()
    with pytest.raises(FactoryError, match="L5_NGC_bNAC219_1 does not exist"):
        factory.verify_dataset(release.folder, resimulate=1)
    (place,) = release.header.release["withheld_inputs"]
    (release.folder / place).parent.mkdir(parents=True)
    (release.folder / place).symlink_to(overrides["cell.path"])
    assert factory.verify_dataset(release.folder, resimulate=1) == []


def test_only_a_sound_dataset_is_released_and_nothing_is_overwritten(small_dataset, tmp_path):
    damaged = shutil.copytree(small_dataset, tmp_path / "damaged")
    (damaged / list_shards(damaged)[0].name).write_bytes(b"cut")
    with pytest.raises(FactoryError, match="does not match its checksum"):
        factory.release_dataset(damaged, tmp_path / "r")
    with pytest.raises(FactoryError, match="not an empty folder"):
        factory.release_dataset(small_dataset, damaged)
    assert list(tmp_path.iterdir()) == [damaged]
