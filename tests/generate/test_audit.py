from contextlib import closing
from types import SimpleNamespace

import factory
import numpy as np
import pytest
from factory.dataset.index import read_index
from factory.generate.audit import Audit, compare
from factory.models import load_recipe, prepare_model
from factory.models.interface import Rows
from harness import user_recipe

# A played Vector is invisible to the translator, so the engines truly disagree on this cell.
PLAYED = """create soma
soma { L = 20  diam = 20  insert hh }
objref leak
leak = new Vector(3000, -20)
leak.play(&soma.el_hh(0.5), 0.025)
soma el_hh = 0
leak.x[0] = -54
"""


@pytest.mark.slow
def test_the_audit_stores_what_a_neuron_dataset_shows(tmp_path):
    ours = factory.generate_dataset("hh-7", 24, tmp_path / "vector", audit=7)
    neuron = factory.generate_dataset("hh-7", 24, tmp_path / "neuron", engine="neuron")
    audit = ours.metadata["audit"]
    assert audit["rows"] == 7 and audit["passed"] and neuron.metadata["audit"] == {"rows": 0}
    for finding in audit["findings"]:
        difference = ours.signal("voltage", [finding["row"]]) - neuron.signal(
            "voltage", [finding["row"]]
        )
        assert finding["voltage"]["max"] == pytest.approx(np.abs(difference).max(), abs=0.01)
    again = factory.generate_dataset("hh-7", 24, tmp_path / "again", audit=7, workers=1)
    assert again.metadata["audit"] == audit


def test_disagreement_stops_the_run_before_a_row_is_stored(tmp_path):
    (tmp_path / "cell.hoc").write_text(PLAYED)
    recipe = user_recipe(
        tmp_path, "cell.hoc", 'g = { targets = "soma.hh.gl", low = 3e-4, high = 4e-4 }'
    )
    with pytest.raises(factory.FactoryError, match=r'disagree on 4 of 4 rows.*engine="neuron"'):
        factory.generate_dataset(recipe, 10**6, tmp_path / "d")
    assert not (tmp_path / "d").exists()


def test_a_blank_small_signal_and_a_lost_spike_disagree():
    recipe = load_recipe("hh-7", {"record.contacts": [[0, 0, 300]]})
    with closing(prepare_model(recipe, "vector")) as model:
        bases = np.array([[prior.base for prior in model.design.parameters]])
        row = Rows(np.zeros(1, int), bases, np.zeros(1, int))
        sound, blank, short = (model.simulate(row) for _ in range(3))
        blank.signals["extracellular"][:] = 0
        short.summaries["spike_count"] -= 1
        findings = [compare(model, row, batch, [0])[0] for batch in (sound, blank, short)]
    assert [finding["agrees"] for finding in findings] == [True, False, False]
    assert findings[1]["extracellular"]["rms"] < model.design.signals[1].tolerance


def audit_of(dataset, rows):
    model = SimpleNamespace(design=read_index(dataset)[0].design, engine="toy")
    return Audit(model, 0, [range(rows)], None, [])


def test_a_stopped_run_names_the_engine_that_ran(small_dataset):
    audit = audit_of(small_dataset, 100)
    audit.record({"row": i, "agrees": False, "voltage": {"rms": 1.0}} for i in range(4))
    with pytest.raises(factory.FactoryError, match=r"toy engine and NEURON.*toy engine cannot"):
        audit.enforce()


@pytest.mark.parametrize(
    ("bad", "total", "stops"), [(1, 1, False), (1, 3, False), (10, 100, False), (30, 100, True)]
)
def test_a_few_ill_conditioned_rows_are_reported_but_not_fatal(small_dataset, bad, total, stops):
    audit = audit_of(small_dataset, 100)
    audit.record(
        {"row": i, "agrees": i >= bad, "voltage": {"rms": 1.0 * (i < bad)}} for i in range(total)
    )
    assert audit.report()["disagreeing_rows"] == list(range(bad))
    assert audit.report()["passed"] is not stops


def test_the_default_sample_costs_a_tenth(small_dataset):
    audit = audit_of(small_dataset, 10**6)
    audit.record([{"row": 0, "agrees": True}], seconds=1.0)
    for first in range(0, 10**6, 100):  # a row takes 10 ms, and 1 s in the reference
        places = audit.choose(range(first, first + 100))
        audit.count_work(100, 1.0)
        audit.record(({"row": first + place, "agrees": True} for place in places), len(places))
    assert len(audit.findings) == pytest.approx(1000, rel=0.02)
