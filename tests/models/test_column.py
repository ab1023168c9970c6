import csv
from contextlib import closing
from dataclasses import replace

import factory
import h5py
import numpy as np
import pytest
import scipy
from factory.cells.cortical_membranes import MEMBRANES
from factory.cells.morphology.cortical import MOD_FOLDER
from factory.models import load_recipe
from factory.models.column import anatomy, electrodes, inputs, response
from factory.models.column.census import take_census
from factory.models.column.preparation import prepare_column
from factory.models.column.simulation import Simulation
from factory.models.column.synapses import draw_synapses
from factory.models.column.synchrony import Synchrony
from harness import refusal
from hypothesis import given
from hypothesis import strategies as st
from tiny_column import DRIVEN, SILENCED, TINY, circuit_file, on_both_engines, relative_rms


def recipe(**overrides):
    return load_recipe(
        "column", {key.replace("__", "."): value for key, value in overrides.items()}
    )


@pytest.fixture(scope="module")
def tiny():
    return prepare_column(load_recipe("column", TINY), "vector")


@pytest.fixture(scope="module")
def compared(tiny):
    # The silenced run comes second, so it also shows that a run leaves nothing to the next.
    strong = tiny.recipe.model_copy(
        update={"opsin": tiny.recipe.opsin.model_copy(update={"inhibitory": 2000})}
    )
    return on_both_engines(replace(tiny, recipe=strong), DRIVEN, SILENCED)


@pytest.mark.slow
def test_below_threshold_the_engines_agree(compared):
    ours, theirs = compared[1]
    assert len(ours.firing.step) == len(theirs.firing.step) == 0
    for name, values in theirs.potentials_mv.items():
        assert relative_rms(ours.potentials_mv[name], values) < 0.001


def test_with_spikes_the_engines_agree(compared):
    ours, theirs = compared[0]
    assert len(theirs.firing.step) > 20
    assert np.array_equal(np.bincount(ours.firing.source), np.bincount(theirs.firing.source))
    assert relative_rms(ours.potentials_mv["ecog"], theirs.potentials_mv["ecog"]) < 0.01
    np.testing.assert_allclose(ours.synchrony, theirs.synchrony, atol=0.002)


def test_each_split_sums_to_the_total_and_no_net_current_leaves(compared):
    for activity in compared[0]:
        potentials = activity.potentials_mv
        for name in electrodes.SPLITS:
            np.testing.assert_allclose(
                potentials[name].sum(axis=0), potentials["ecog"][0], atol=1e-14
            )
        # 0.1 nA, a small part of one cell's synaptic current, would give 3e-7 mV there.
        near_mv, far_mv = np.abs(potentials["probe"]).max(axis=1)
        assert far_mv < 3e-7 < near_mv / 1000


def test_each_cells_currents_sum_to_zero_and_count_for_its_own_layer(tiny, monkeypatch):
    """The surface sees every soma. A probe sees all of one cell, or the somata of one layer."""
    count, layers = len(tiny.census), len(anatomy.LAYERS)

    def by_cell(record, census, cells, blueprint):
        weights = np.zeros((1 + count + layers, len(cells), len(blueprint.in_soma)), np.float32)
        weights[0, :, blueprint.soma] = 1
        for place, cell in enumerate(cells):
            layer = anatomy.LAYERS.index(anatomy.CLASSES[census.kind[cell]][:-1])
            weights[1 + cell, place] = weights[1 + count + layer, place, blueprint.soma] = 1
        return weights

    monkeypatch.setattr(electrodes, "contact_weights", by_cell)
    contacts = {"record.contacts": [[0, 0, 0]] * (count + layers)}
    with closing(Simulation(replace(tiny, recipe=load_recipe("column", TINY | contacts)))) as built:
        currents_na = built.run(DRIVEN, 0).potentials_mv
    cells_na, somata_na = np.split(currents_na["probe"], [count])
    least_na = np.abs(somata_na).max(axis=1).min()
    assert np.abs(cells_na).max() < 1e-4 * least_na
    np.testing.assert_allclose(currents_na["ecog_by_layer"], somata_na, atol=1e-4 * least_na)


@given(
    ranks=st.integers(1, 200),
    cells=st.lists(st.integers(0, 300), min_size=16, max_size=16).filter(any),
)
def test_every_cell_is_on_one_rank_and_in_the_same_batch(tiny, ranks, cells):
    template = np.repeat(np.arange(16), cells)
    column = replace(tiny, census=replace(tiny.census, template=template))
    groups = [group for rank in range(ranks) for group in column.share(rank, ranks)]
    assert [cell for group in groups for cell in group] == list(range(sum(cells)))
    for group in groups:
        assert len(set(template[group])) == 1
        assert (group.start - np.searchsorted(template, template[group.start])) % 16 == 0


@pytest.mark.slow
def test_a_dataset_keeps_spikes_and_teaches_the_shares(tmp_path):
    overrides = TINY | {"duration": 40, "stimulus.onset": 15, "stimulus.length": 20}
    with factory.generate_dataset(
        "column", 24, tmp_path / "data", overrides=overrides, workers=1
    ) as data:
        assert list(data.signals)[:3] == ["ecog", "ecog_by_layer", "ecog_by_depth"]
        assert "synthetic" in data.metadata["notes"][0]
        sizes = np.bincount(data.constant("cell_class"))
        assert (
            data.trains(2).counts.sum()
            == round((data.signal("rate", [2])[0].T @ sizes).sum() / 1e4)
            > 0
        )
        names = [f"share_{layer}" for layer in anatomy.LAYERS]
        shares = np.hstack([data.summary(name) for name in names])
        # A plainer measure of the same thing: each layer's RMS near 94 Hz during the stimulus.
        band = scipy.signal.butter(1, [80, 110], "bandpass", fs=10_000, output="sos")
        filtered = scipy.signal.sosfiltfilt(
            band, data.signal("ecog_by_layer"), padtype="even", padlen=400
        )
        plain = filtered[..., 150:350].std(axis=2)
        plain /= plain.sum(axis=1, keepdims=True)
    guessing = np.abs(shares - np.median(shares, axis=0)).mean()  # the best constant answer
    assert np.abs(shares - plain).mean() < 0.75 * guessing
    run_folder = factory.train(tmp_path / "data", tmp_path / "run", epochs=120)
    found = factory.predict(run_folder, tmp_path / "data")
    # Most of these rows were trained on, so this shows what is taught, not how well it generalises.
    assert list(found.names[-5:]) == names
    assert np.abs(found.estimate[:, -5:] - shares).mean() < 0.85 * guessing


def test_the_tables_are_the_published_ones(shared):
    def rows(name):
        with (shared / "cells" / name).open() as file:
            return list(csv.DictReader(file))

    ours = {
        f"{kind[:-1]}_{name}": n for kind, own in anatomy.COUNTS.items() for name, n in own.items()
    }
    assert ours == {row["m_type"]: int(row["count"]) for row in rows("bbp_mtype_counts.csv")}
    for row in rows("bbp_class_connectivity.csv"):
        pair = anatomy.CLASSES.index(row["pre"]), anatomy.CLASSES.index(row["post"])
        assert anatomy.CONNECTION_PROBABILITY[pair] == pytest.approx(
            float(row["pair_probability"]), rel=0.01, abs=1e-7
        )
        if int(row["connections"]):
            assert anatomy.SYNAPSES_PER_CONNECTION[pair] == pytest.approx(
                float(row["synapses_per_connection"]), abs=0.06
            )
    regions, checked = {"somatic": "soma", "axonal": "axon", "apical": "apic", "basal": "dend"}, 0
    for row in rows("bbp_etype_densities.csv"):
        membrane = MEMBRANES.get(row["e_type"], {}).get(regions.get(row["region"]))
        if membrane and row["parameter"] not in ("ena", "ek"):
            name = row["parameter"].replace("gCabar_Ca", "gCa_HVAbar_Ca_HVA")
            assert membrane.get(name, 0) == pytest.approx(float(row["value"]))
            checked += 1
    assert checked > 120


def test_a_small_column_keeps_the_published_inputs_of_each_cell(tiny):
    small = recipe(column__fraction=0.05)
    census, depths, counts = take_census(small), [], []
    assert len(take_census(recipe(column__fraction=1))) == 31_283
    assert np.ptp(census.turn) > 6.2
    for cell in np.flatnonzero(census.kind == anatomy.CLASSES.index("L5E"))[::4]:
        blueprint = tiny.templates.blueprints[census.template[cell]]
        drawn = draw_synapses(small, census, cell, blueprint)
        origin = np.searchsorted(len(census) + np.array([0, 5000, 30_000]), drawn.source, "right")
        counts.append(np.bincount(origin))
        depths.append(
            electrodes.depths_um(census, range(cell, cell + 1), blueprint)[
                0, drawn.segment[origin == 1]
            ]
        )
        assert not blueprint.in_axon[drawn.segment].any() and cell not in drawn.source
        assert (
            drawn.inhibitory[origin == 3].all()
            and not drawn.inhibitory[(origin == 1) | (origin == 2)].any()
        )
    # The recurrent ones are the table's: 13.08 million synapses on 5,050 cells.
    np.testing.assert_allclose(np.mean(counts, axis=0), [2590, 567 + 2837, 1875, 1875], rtol=0.03)
    near, between = (
        np.mean(np.abs(np.concatenate(depths)[:, None] - at) < 80, axis=0)
        for at in ([672, 1300], [1000])
    )
    assert near.min() > 2 * between[0]
    weights_ns = 1000 * drawn.weight_us[origin == 1]
    assert (weights_ns.mean(), weights_ns.std()) == pytest.approx((0.05, 0.02), rel=0.08)


def test_the_thalamus_follows_the_stimulus():
    long = recipe(duration=4000, stimulus__period=1000)
    firing = inputs.outside_firing(long, 35, 0, 1)
    since_ms = (firing.step[firing.source < 5000] / 10 - 200) % 1000
    rates_hz = (
        np.histogram(since_ms, [0, 5, 45, 50, 1000])[0]
        / (4 * 5000)
        / np.array([5, 40, 5, 950])
        * 1000
    )
    np.testing.assert_allclose(rates_hz, [18, 35, 18, 1], rtol=0.06)
    assert np.sum(firing.source >= 5000) / (4 * 50_000) == pytest.approx(7, rel=0.01)


def test_a_known_burst_gives_its_time_frequency_and_shares():
    trials, random = recipe(duration=3200), np.random.default_rng(0)
    since_ms = (np.arange(32_001) / 10 - 200) % 300
    burst = np.exp(-0.5 * ((since_ms - 20) / 12) ** 2) * np.sin(2 * np.pi * 0.0945 * since_ms)
    parts = np.outer([3, 1], burst) + 0.3 * random.normal(size=(2, len(burst)))
    found = response.analyse(trials, parts.sum(axis=0), parts)
    assert abs(found.peak_ms - 20) <= 2.5 and abs(found.spectra.mean(axis=0).argmax() - 31) <= 1
    np.testing.assert_allclose(response.shares(found.part_spectra), [0.75, 0.25], atol=0.01)


def test_synchrony_is_the_mean_covariance_over_the_mean_variance():
    random = np.random.default_rng(0)
    voltages_mv = -60 + random.normal(size=(50, 6, 3)) + random.normal(size=(50, 1, 1))
    synchrony = Synchrony([(1, np.zeros(6, int), np.zeros((6, 3), int))])
    for sample in voltages_mv:
        synchrony.add([sample])
    for place, traces in ((0, voltages_mv[:, :, 1]), (5, voltages_mv.reshape(50, -1))):
        covariance = np.cov(traces.T)
        expected = (
            covariance[~np.eye(len(covariance), dtype=bool)].mean() / np.diag(covariance).mean()
        )
        assert synchrony.result(lambda x: x)[place] == pytest.approx(expected)


def test_a_circuit_file_gives_the_places_and_connections(tmp_path):
    path = circuit_file(tmp_path / "circuit.h5", {"L5_TTPC1": 7, "L5_MC": 4}, "connectivty")
    census = take_census(recipe(column__file=path, column__fraction=1))
    with h5py.File(path) as file:
        depths_um = [
            2082 - file[f"populations/{name}/locations"][:, 1] for name in ("L5_TTPC1", "L5_MC")
        ]
        matrix = file["connectivty/L5_MC/L5_TTPC1/cMat"][()]
    pyramids, martinottis = (
        [int(np.argmin(np.abs(census.place_um[:, 2] - d))) for d in own] for own in depths_um
    )
    np.testing.assert_allclose(census.place_um[pyramids, 2], depths_um[0])
    ours = [np.isin(martinottis, census.stand_in[census.file_inputs[cell]]) for cell in pyramids]
    assert np.array_equal(np.transpose(ours), matrix)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("populations", None, "has no populations"),
        ("connectivity", None, "has no connectivity"),
        ("populations/L5_MC/locations", np.zeros((4, 2)), r"not \(cells, 3\)"),
        ("populations/L5_MC/locations", np.full((4, 3), np.nan), "NaN"),
        ("populations/L5_MC/locations", np.full((4, 3), 9e5), "outside the column"),
        ("populations/L5_MX/locations", np.zeros((4, 3)), "Did you mean 'L5_MC'"),
        ("connectivity/L5_MC/L5_MC/cMat", np.zeros((4, 5)), r"not \(4, 4\)"),
        ("connectivity/L5_MC/L5_MC/cMat", np.full((4, 4), 0.5), "other than 0 and 1"),
    ],
)
def test_a_malformed_circuit_file_is_refused(tmp_path, name, value, message):
    with h5py.File(path := circuit_file(tmp_path / "circuit.h5", {"L5_MC": 4}), "a") as file:
        file.pop(name, None)
        if value is not None:
            file[name] = value
    with pytest.raises(factory.FactoryError, match=message):
        take_census(recipe(column__file=path))


def test_missing_cell_types_and_too_much_are_refused(bbp, tmp_path, monkeypatch):
    assert "no package for 42 of the 55 cell types: L1_HAC" in refusal(
        "column", "-o", tmp_path / "no", f"--set=cell.path={bbp}"
    )
    assert not (tmp_path / "no").exists()
    monkeypatch.setattr("factory.support.memory.available_bytes", lambda: 2e9)
    with pytest.raises(factory.FactoryError, match=r"31,283 cells .* GB .* Lower column.fraction"):
        factory.simulate("column", overrides={"column.fraction": 1})


@pytest.mark.exhaustive
def test_our_channels_are_blue_brains(bbp):
    cell = {"cell.path": bbp / "L5_STPC_cADpyr232_1"}
    theirs, ours = (
        factory.simulate("bbp", overrides=cell | more, engine="neuron")["voltage"].values
        for more in ({}, {"cell.mechanisms": MOD_FOLDER})
    )
    assert theirs.max() > 0 and np.abs(ours - theirs).max() < 0.05


@pytest.mark.exhaustive
@pytest.mark.slow
def test_packages_run_in_a_column_on_both_engines(bbp, tmp_path):
    path = circuit_file(tmp_path / "circuit.h5", {"L5_STPC": 2, "L5_MC": 2, "L4_SS": 1})
    overrides = TINY | {
        "column.file": path,
        "column.fraction": 1,
        "cell.path": bbp,
        "cell.missing": "grow",
    }
    column = prepare_column(load_recipe("column", overrides), "vector")
    pyramid = column.templates.blueprints[-1].segments
    assert pyramid.end_um[:, 2].max() > 1.5 * -pyramid.end_um[:, 2].min()  # it stands upright
    ((ours, theirs),) = on_both_engines(column, DRIVEN)
    assert len(ours.firing.step) == len(theirs.firing.step) > 0
    assert relative_rms(ours.potentials_mv["ecog"], theirs.potentials_mv["ecog"]) < 0.01
