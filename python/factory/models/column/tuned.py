"""The background weights that give each class a baseline of 6 Hz, from tools/tune_column.py."""

_BY_M_TYPE_NS = {
    "L1I": 0.321, "L23E": 0.484, "L23I": 0.407, "L4E": 0.299, "L4I": 0.366, "L5E": 0.247,
    "L5I": 0.383, "L6E": 0.294, "L6I": 0.401,
}  # fmt: skip
_BY_LAYER_NS = {
    "L1I": 0.284, "L23E": 0.491, "L23I": 0.391, "L4E": 0.264, "L4I": 0.342, "L5E": 0.223,
    "L5I": 0.347, "L6E": 0.279, "L6I": 0.348,
}  # fmt: skip
# These factors on the first table give Blue Brain's cells the same baseline.
_ON_PACKAGES = {
    "L1I": 1.01, "L23E": 0.957, "L23I": 1.01, "L4E": 0.945, "L4I": 1.14, "L5E": 1.07,
    "L5I": 1.32, "L6E": 1.08, "L6I": 1.54,
}  # fmt: skip


def tuned_weights(by_layer: bool) -> dict[str, dict[str, float]]:
    """Return the tables `background` and `on_packages` for either kind of synthetic cell."""
    background_ns = _BY_LAYER_NS if by_layer else _BY_M_TYPE_NS
    factors = {
        name: round(factor * _BY_M_TYPE_NS[name] / background_ns[name], 3)
        for name, factor in _ON_PACKAGES.items()
    }
    return {"background": dict(background_ns), "on_packages": factors}
