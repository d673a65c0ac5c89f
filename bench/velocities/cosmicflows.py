"""2MRS against the distances of Cosmicflows-3, beside Lilow & Nusser (2021), who used the same two files."""

import logging

import numpy as np

from ares_hpc import load_config, open_archive, run_chains
from ares_hpc.analysis.velocities import VelocityField, bulk_flow, fit_flow, read_objects
from ares_hpc.analysis.velocities.bulk import polar
from ares_hpc.theory.cosmology import SPEED_OF_LIGHT
from bench.common import data_file, write_result
from bench.real_runs import ROOT, parser, workspace

CZ_RANGES = ((2000, 16000), (1500, 30000), (4000, 16000))
PUBLISHED = {"f_sigma8": (0.367, 0.060), "speed": (199, 68), "l": (299, 18), "b": (8, 19)}


def described(vector: np.ndarray, covariance: np.ndarray) -> dict[str, list[float]]:
    return dict(zip(("speed", "l", "b"), np.transpose(polar(vector, covariance)).round(1).tolist(), strict=True))


def main() -> None:
    options = parser(__doc__, warmup=30, steps=50).parse_args()
    logging.disable(logging.INFO)
    keys = {"columns": {"lon": 4, "lat": 3, "cz": 5}, "frame": "galactic", "redshift_frame": "heliocentric"}
    objects, table = read_objects(data_file("CF3_group_catalog.dat"), **keys)
    distances = table.read({"modulus": 6, "error": 7})
    with workspace(options) as folder:
        overrides = [f"sampler.warmup={options.warmup}", f"sampler.steps={options.steps}", "output.field_every=1"]
        config = load_config(ROOT / "jobs/2mrs.toml", [*overrides, f"output.archive='{folder / '2mrs.h5'}'"])
        with open_archive(run_chains(config).archive) as results:
            fits = {}
            for low, high in CZ_RANGES:
                flow = fit_flow(results, objects, **distances, z_range=(low / SPEED_OF_LIGHT, high / SPEED_OF_LIGHT))
                found = flow.estimates | described(flow.mean[1:4], flow.covariance[1:4, 1:4])
                bulk = bulk_flow(VelocityField(results, flow), [0, 50, 100])
                fits[f"{low} to {high} km/s"] = found | {
                    "objects": flow.objects,
                    "in_published_errors": {
                        name: (found[name][0] - mean) / error for name, (mean, error) in PUBLISHED.items()
                    },
                    "local_group": described(bulk.velocity[0], bulk.covariance[0]),
                    "bulk_flow_50": described(bulk.velocity[1], bulk.covariance[1]),
                    "bulk_flow_100": described(bulk.velocity[2], bulk.covariance[2]),
                }
            bulk = bulk_flow(results, 0)
    figures = {"warmup": options.warmup, "steps": options.steps, "published": PUBLISHED, "fits": fits}
    write_result(
        "velocities_cosmicflows", figures | {"local_group_unfitted": described(bulk.velocity[0], bulk.covariance[0])}
    )


if __name__ == "__main__":
    main()
