"""A table of `factory inspect --check` for any models or recipes: published_models.py PATH...

Of the twenty further ModelDB models in docs/validation/models.md, most load from their folder.
These need an entry file: 28316 `initFig8Along`, 74298 `sample.hoc`, 84612 `fig4b1.hoc`,
87284 `fig2A_c91662.hoc`, 87473 `main_demoMRF.hoc`, 138382 `morphology_mechanisms_CaSpikes_DM.hoc`,
195615 `SPI6.py` and 249705 `CA229.py`. A recipe must also give `cell.until` for 74298, 87473 and
112834, and `cell.setup` for 3263. Of the first 22, these need two or three `cell.` keys:
2488, 20212, 95960, 123897, 139653 and 266775.
"""

import argparse
import logging
from pathlib import Path

from common import print_header, print_row
from factory import FactoryError
from factory.models.cell.plain_check import LoadingCheck, check_model


def cells_of(finding: LoadingCheck) -> list[str]:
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
