"""The overview of a dataset."""

import factory
from user_models import user_model

NOISE = 'def simulate(parameters, rng):\n    return {"x": rng.normal(0, parameters["a"], 50)}'


def test_ongoing_activity_without_summaries_has_no_maps_and_narrow_priors_have_labels(tmp_path):
    recipe = user_model(tmp_path, NOISE, "ab", 'kind = "ongoing"')
    narrow = {"parameters.a": {"low": 2, "high": 8, "prior": "log-uniform"}}
    dataset = factory.generate_dataset(recipe, 5, tmp_path / "data", overrides=narrow, workers=1)
    _traces, of_a, _of_b = dataset.plot().axes
    assert [tick.get_text() for tick in of_a.get_xticklabels(which="both")] == ["2", "4", "8"]
