"""Make the package's table of CAMB's transfer functions, and record its error.

python -m bench.cosmology.table
"""

import camb
import numpy as np

from ares_hpc.config.box import CosmologySettings
from ares_hpc.theory.camb_table import PACKAGED, tabulate
from bench.common import write_result

MATTER, BARYON_FRACTION, H = (0.06, 0.25), (0.1, 0.22), 0.7


def main():
    corners = tuple(
        CosmologySettings(omega_m=matter / H**2, omega_b=share * matter / H**2, h=H)
        for matter, share in zip(MATTER, BARYON_FRACTION, strict=True)
    )
    table = tabulate(corners)
    np.savez(PACKAGED, **vars(table) | {"series": table.series.astype(np.float32)})
    ranges = {"omega_m_h2": MATTER, "baryon_fraction": BARYON_FRACTION}
    write_result("cosmology_table", {"camb": camb.__version__, **ranges, "largest_error_in_power": table.error})


if __name__ == "__main__":
    main()
