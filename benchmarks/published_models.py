"""A table of `factory inspect --check` for any models or recipes: published_models.py PATH..."""

import argparse
import logging
from pathlib import Path

from common import print_header, print_row
from factory import FactoryError
from factory.models.cell.plain_check import Finding, check_model


def cells_of(finding: Finding) -> list[str]:
    figures = {
        engine: f"{found.rms_mv:.4f}, {found.spikes}/{found.reference_spikes}"
        for engine, found in finding.engines.items()
    }
    left_out = f"init() sets {', '.join(finding.left_out)}" * bool(finding.left_out)
    remarks = "; ".join(filter(None, [finding.reason, left_out]))
    vector = figures.get("vector", finding.obstacle)
    return [finding.verdict, figures.get("neuron", ""), vector, remarks]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("paths", nargs="+", type=Path)
    logging.disable(logging.WARNING)
    print_header(
        "Model", "Verdict", "NEURON engine: mV RMS, spikes/plain", "Vector engine", "Remarks"
    )
    for path in options.parse_args().paths:
        try:
            for finding in check_model(path, None):
                print_row(path.stem, *cells_of(finding))
        except FactoryError as error:
            print_row(path.stem, "refused", "", "", " ".join(str(error).split()))


if __name__ == "__main__":
    main()
