"""Every recipe gets the mended cells, and what was stored before their keys keeps its own."""

import json
import shlex
import tomllib

import factory
import h5py
import numpy as np
import pytest
import tomli_w
from factory import FactoryError
from factory.dataset.index import read_index, write_index
from factory.engines.registry import find_engine
from factory.models import load_recipe
from factory.recipe.identity import changes_from
from factory.recipe.source import preset_path
from factory.recipe.stored import upgrade_recipe

FIRST_CELLS = {"grown": "by-layer", "copies": 0, "below_pia": False, "axon_down": False}
SIZES = {"excitatory": 80, "inhibitory": 20, "excitatory_inputs": 8, "inhibitory_inputs": 2}
TINY = {f"network.{key}": value for key, value in SIZES.items()} | {"duration": 10}


def own_recipe(preset):
    """Only the keys that a recipe must have."""
    keys = tomllib.loads(preset_path(preset).read_text())
    return {key: keys[key] for key in ("model", "parameters")}


def without_later_keys(keys):
    """A recipe as the first release stored it."""
    keys.get("lfp", {}).pop("morphology_version", None)
    keys.get("weights", {}).pop("on_packages", None)
    for key in FIRST_CELLS:
        keys.get("cell", {}).pop(key, None)
    return keys


def stored(preset):
    return load_recipe(preset).model_dump(mode="json", exclude_none=True)


def test_a_recipe_without_the_keys_has_the_mended_cells():
    assert load_recipe(own_recipe("brunel-box")).lfp.morphology_version == 2
    column = load_recipe(own_recipe("column"))
    cell = column.cell
    assert (cell.grown, cell.copies, cell.below_pia, cell.axon_down) == (
        "by-m-type",
        16,
        True,
        True,
    )
    assert column.weights == load_recipe("column").weights
    assert (column.weights.background["L4E"], column.weights.on_packages["L6I"]) == (0.299, 1.54)


def test_the_weights_follow_the_cells_and_a_stated_one_stands():
    usual = load_recipe("column").weights
    weights = load_recipe("column", {"cell.grown": "by-layer", "weights.background.L1I": 1}).weights
    assert (weights.background["L1I"], weights.background["L4E"]) == (1, 0.264)
    on_a_package_ns = [own.background["L4E"] * own.on_packages["L4E"] for own in (usual, weights)]
    assert on_a_package_ns[0] == pytest.approx(on_a_package_ns[1], rel=1e-3)


@pytest.mark.parametrize("keys", [{"weights": 3}, {"weights.background": 3}, {"cell": "by-layer"}])
def test_a_value_in_the_place_of_a_table_is_named(keys):
    with pytest.raises(FactoryError, match=f"column: {next(iter(keys))}"):
        load_recipe("column", keys)


def test_a_stored_recipe_without_the_keys_has_the_first_cells():
    old = without_later_keys(stored("column"))
    before, column = json.dumps(old), load_recipe(upgrade_recipe(old))
    assert column.cell.model_dump(include=set(FIRST_CELLS)) == FIRST_CELLS
    assert set(column.weights.on_packages.values()) == {1} and json.dumps(old) == before
    brunel = load_recipe(upgrade_recipe(without_later_keys(stored("brunel-box"))))
    assert brunel.lfp.morphology_version == 1


@pytest.mark.parametrize("preset", ["column", "brunel", "hh-7", "wiring"])
def test_a_recipe_that_is_stored_today_opens_unchanged(preset):
    assert upgrade_recipe(stored(preset)) == stored(preset)


@pytest.mark.parametrize(
    ("preset", "key"), [("column", "cell.grown"), ("brunel-box", "lfp.morphology_version")]
)
def test_an_old_identity_differs_from_the_mended_default(preset, key):
    identity = json.dumps({"recipe": without_later_keys(load_recipe(preset).content())})
    assert any(key in line for line in changes_from(identity, load_recipe(preset)))
    first = load_recipe(upgrade_recipe(without_later_keys(stored(preset))))
    assert changes_from(identity, first) == []


def test_an_identity_with_no_copies_and_some_factors_keeps_their_meaning():
    keys = load_recipe("column").content()
    keys["cell"]["copies"], keys["weights"]["on_packages"] = None, {"L1I": 2.0}
    factors = dict.fromkeys(keys["weights"]["background"], 1) | {"L1I": 2}
    same = load_recipe("column", {"cell.copies": 0, "weights.on_packages": factors})
    assert changes_from(json.dumps({"recipe": keys}), same) == []


def test_a_releases_recipe_file_is_told_from_a_users(tmp_path):
    path = tmp_path / "recipe.toml"
    path.write_text(tomli_w.dumps(without_later_keys(stored("brunel-box"))))
    (tmp_path / "dataset.h5").touch()
    assert load_recipe(path).lfp.morphology_version == 2
    (tmp_path / "SHA256SUMS").touch()
    assert load_recipe(path).lfp.morphology_version == 1
    assert load_recipe(path, {"lfp.morphology_version": 2}).lfp.morphology_version == 2


@pytest.mark.slow
def test_a_dataset_of_an_earlier_preset_goes_on_by_the_command_that_its_refusal_gives(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    first, options = TINY | {"lfp.morphology_version": 1}, {"seed": 3, "workers": 1}
    whole = factory.generate_dataset("brunel-box", 2, "whole", overrides=first, **options)
    factory.generate_dataset("brunel-box", 1, "brunel", overrides=first, **options).close()
    header, shards = read_index(tmp_path / "brunel")
    without_later_keys(header.recipe)
    write_index(tmp_path / "brunel", header, shards)
    assert factory.verify_dataset("brunel", resimulate=1) == []

    with pytest.raises(FactoryError, match="morphology_version: 1 in the folder, 2 now") as refusal:
        factory.generate_dataset("brunel", 2, "brunel", overrides=TINY, **options)
    command = shlex.split(str(refusal.value).splitlines()[-1].removeprefix("Run: "))
    assert command == ["factory", "generate", "brunel/", "-n", "2", "-o", "brunel", "--seed", "3"]
    with pytest.raises(FactoryError, match=r"duration: 10\.0 in the folder"):
        factory.generate_dataset("brunel/", 2, "brunel", overrides={"duration": 20}, **options)
    extended = factory.generate_dataset("brunel/", 2, "brunel", **options)
    np.testing.assert_array_equal(extended.signal("lfp"), whole.signal("lfp"))

    (tmp_path / "brunel/dataset.h5").unlink()  # the shards hold the recipe too
    rebuilt = factory.generate_dataset("brunel/", 2, "brunel", **options)
    np.testing.assert_array_equal(rebuilt.signal("lfp"), whole.signal("lfp"))


def test_a_study_is_not_given_runs_of_other_cells_at_another_rate(tmp_path, monkeypatch):
    from factory.column_study import runs as study

    class Prepared:
        engine, notes, hashes = find_engine("vector"), list, dict

    monkeypatch.setattr(study, "prepare_column", lambda *_: Prepared)
    recipe = without_later_keys(load_recipe("column").content())
    facts = {"sha256": {}, "drives": [0.0] * 5, "seed": 0, "engine": "vector"}
    with h5py.File(tmp_path / "thalamus-26Hz.h5", "w") as file:
        file.attrs.update(format_version=1, identity=json.dumps({"recipe": recipe, **facts}))
    with pytest.raises(FactoryError, match=r"cell\.grown: by-layer in the folder"):
        factory.study_column("column", tmp_path, rates=[])
