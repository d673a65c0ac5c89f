"""The three constants of `analysis/velocities/field.py`, on observers that `bench.velocities.nbody` does not use.

The adopted values bring both slopes near 1 and the errors near the residuals, with the true growth rate. This measures
them, and each one's neighbours.
"""

import argparse
import logging
from pathlib import Path

import numpy as np

from ares_hpc import open_archive
from ares_hpc.analysis.velocities import field
from bench import nbody
from bench.common import write_result
from bench.velocities.nbody import compare

OBSERVERS = [(0.0, 0.0, 0.0), (192.0, 192.0, 0.0), (192.0, 0.0, 192.0), (0.0, 192.0, 192.0)]
TRIALS = {"DAMPING": (1.0, 2.5), "CARRIER_SCALE": (4.0, 14.0), "RANDOM_MOTIONS": (0.0, 70.0)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, required=True, help="for the archives; a run found there is resumed")
    folder = parser.parse_args().folder
    logging.disable(logging.WARNING)
    runs = {observer: open_archive(nbody.run(observer, folder)) for observer in OBSERVERS}

    def measure(**changes: float) -> dict[str, float]:
        vars(field).update(adopted | changes)
        fields = {
            observer: field.VelocityField(run, beta=nbody.GROWTH_RATE, most_samples=25)
            for observer, run in runs.items()
        }
        rows = [compare(each, observer, 4000) for observer, each in fields.items()]
        return {name: round(float(np.mean([row[name] for row in rows])), 3) for name in rows[0]}

    adopted = {name: getattr(field, name) for name in TRIALS}
    trials = [{name: value} for name, values in TRIALS.items() for value in values if value != adopted[name]]
    figures = [adopted | changes | measure(**changes) for changes in [{}, *trials]]
    write_result("velocities_constants", {"observers": OBSERVERS, "adopted": figures[0], "others": figures[1:]})


if __name__ == "__main__":
    main()
