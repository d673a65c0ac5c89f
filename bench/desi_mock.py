"""Lognormal catalogues and their randoms, laid out as DESI publishes them.

    python -m bench.desi_mock FOLDER

writes one such survey in redshift space.

Two regions meet at Dec 32.375 and differ in n(z), and discs around stars are cut out. The completeness C depends on
NTILE, the number of overlapping tiles. The columns follow `addnbar` of desihub/LSS: WEIGHT_COMP counts the targets
that a galaxy stands for, WEIGHT is that over its mean in the same NTILE, and NX is n(z) C. So the weighted galaxies
still follow C. The randoms fill the footprint evenly in 18 files, and carry C in their WEIGHT: the WEIGHT_COMP of any
galaxy of their region, over the mean in their own NTILE. Their redshift is from the true n(z) or, if shuffled, from
that same galaxy.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.io import fits
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from ares_hpc.config.box import CosmologySettings
from ares_hpc.mesh.box import Box
from ares_hpc.mock.flow import Motions, moved
from ares_hpc.mock.lognormal_field import Lognormal
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.spectra import Spectrum, eisenstein_hu

RA, DEC = (120.0, 240.0), {"S": (5.0, 32.375), "N": (32.375, 60.0)}
NEAR, FAR = 440.0, 900.0
PEAK_DENSITY = 3e-4
FILES = 18
GROWTH_RATE = 0.7
"""Of the survey that the command writes."""
BIAS, DAMPING = 2.0, 3.0
"""The galaxies' spectrum is damped below this length (Mpc/h), which keeps the lognormal's tail moderate."""
# The field is periodic in a box of its own, which is larger than any that is sampled, and shares no voxels with it.
WORLD = Box((72, 120, 60), (1224.0, 2040.0, 1020.0), (-1100.0, -1020.0, -80.0))


def selection(region, r):
    centre, width, height = {"S": (700, 230, 1.0), "N": (540, 170, 0.8)}[region]
    return height * np.exp(-(((r - centre) / width) ** 2) / 2) * (r > NEAR) * (r < FAR)


def directions(ra, dec):
    ra, dec = np.radians(ra), np.radians(dec)
    return np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def spherical(position):
    r = np.linalg.norm(position, axis=1)
    return r, *np.degrees([np.arctan2(position[:, 1], position[:, 0]) % (2 * np.pi), np.arcsin(position[:, 2] / r)])


def within(region, ra, dec):
    return (ra > RA[0]) & (ra < RA[1]) & (dec > DEC[region][0]) & (dec < DEC[region][1])


def on_sky(random, count, dec):
    return random.uniform(*RA, count), np.degrees(np.arcsin(random.uniform(*np.sin(np.radians(dec)), count)))


class Mock:
    """`spectrum` is the true one of all realisations."""

    def __init__(self):
        linear = eisenstein_hu(CosmologySettings(), wiggles=True)
        power = BIAS**2 * linear.power / (1 + (DAMPING * linear.k) ** 2) ** 2
        self.field = Lognormal(WORLD, Spectrum(linear.k, power), refine=2)
        self.spectrum = self.field.spectrum
        self._z = np.linspace(0, 0.5, 2001)
        self._r = Cosmology(CosmologySettings()).distance(self._z)
        self._pixels = Healpix_Base(256, "NEST")
        random, centres = np.random.default_rng(0), self._pixels.pix2vec(np.arange(self._pixels.npix()))
        tiles, stars = (KDTree(directions(*on_sky(random, count, (0, 65)))) for count in (1900, 600))
        passes = tiles.query_ball_point(centres, np.radians(1.6), return_length=True)
        clear = stars.query(centres, distance_upper_bound=np.radians(0.5))[0] == np.inf
        self._tiles = passes * clear
        self._completeness = 1 - 0.45**self._tiles

    def galaxies(self, seed, growth_rate=0.0):
        """The columns of each region. n(z) acts on the true distance, and its limits on the observed one."""
        random, field, contrast = np.random.default_rng([seed, 1]), self.field, self.field.contrast(seed)
        position = np.concatenate(list(field.points(contrast, PEAK_DENSITY, 1.0, seed, "galaxies")))
        true = np.linalg.norm(position, axis=1).clip(NEAR + 1e-9, FAR - 1e-9)
        if growth_rate:
            position = moved(position, Motions(field.fine, contrast * (growth_rate / BIAS)).radial(position))
        (r, ra, dec), pixels = spherical(position), self._pixels.vec2pix(position)
        regions, completeness = {}, self._completeness[pixels]
        for region in DEC:
            kept = within(region, ra, dec) & (r > NEAR) & (r < FAR)
            kept &= random.random(len(r)) < completeness * selection(region, true)
            own = {"RA": ra[kept], "DEC": dec[kept], "Z": np.interp(r[kept], self._r, self._z)}
            own |= {"NTILE": self._tiles[pixels[kept]], "WEIGHT_COMP": random.geometric(completeness[kept])}
            regions[region] = own | self._normalised(region, own, own, own["WEIGHT_COMP"])
        return regions

    def _normalised(self, region, galaxies, points, weight):
        """WEIGHT and NX of some points. An NTILE without galaxies counts as complete."""
        size = self._tiles.max() + 1
        counts, sums = (np.bincount(galaxies["NTILE"], each, size) for each in (None, galaxies["WEIGHT_COMP"]))
        completeness = (np.maximum(counts, 1) / np.maximum(sums, 1))[points["NTILE"]]
        density = PEAK_DENSITY * selection(region, np.interp(points["Z"], self._z, self._r))
        return {"WEIGHT": weight * completeness, "NX": density * completeness}

    def write_randoms(self, folder, galaxies, per_galaxy, shuffled, seed):
        """Each region's weights are scaled to its galaxies' sum, as published randoms are."""
        random = np.random.default_rng([seed, 2, per_galaxy, shuffled])
        bands = {region: np.ptp(np.sin(np.radians(dec))) for region, dec in DEC.items()}
        wanted = per_galaxy * sum(len(own["Z"]) for own in galaxies.values()) / FILES
        for number in range(FILES):
            regions = {}
            for region, own in galaxies.items():
                count = round(wanted * bands[region] / sum(bands.values()))
                ra, dec = on_sky(random, round(1.5 * count), DEC[region])
                tiles = self._tiles[self._pixels.vec2pix(directions(ra, dec))]
                inside = np.flatnonzero(tiles)[:count]
                donor = random.integers(len(own["Z"]), size=len(inside))
                below = np.cumsum(selection(region, self._r) * self._r**2 * np.gradient(self._r))
                true = np.interp(np.sort(random.random(len(inside))), below / below[-1], self._z + self._z[1] / 2)
                z = own["Z"][donor] if shuffled else true
                points = {"RA": ra[inside], "DEC": dec[inside], "Z": z, "NTILE": tiles[inside]}
                regions[region] = points = points | self._normalised(region, own, points, own["WEIGHT_COMP"][donor])
                points["WEIGHT"] *= own["WEIGHT"].sum() / points["WEIGHT"].sum() * per_galaxy / FILES
            write_table(folder / f"LRG_{number}_clustering.ran.fits", regions)


def write_table(path, regions):
    """astropy makes the headers. It would take most of the benchmark's time to write the rows."""
    sizes, names = [len(own["Z"]) for own in regions.values()], ["RA", "DEC", "Z", "WEIGHT", "NTILE", "NX"]
    rows = np.empty(sum(sizes), [*((name, ">f8") for name in names), ("PHOTSYS", "S1")])
    for name in names:
        rows[name] = np.concatenate([own[name] for own in regions.values()])
    rows["PHOTSYS"] = np.repeat(np.array(list(regions), "S1"), sizes)
    header = fits.BinTableHDU(rows[:0]).header
    header["NAXIS2"] = len(rows)
    text = fits.PrimaryHDU().header.tostring() + header.tostring()
    path.write_bytes(text.encode() + rows.tobytes() + bytes(-rows.nbytes % 2880))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="where to write")
    parser.add_argument("--seed", type=int, default=1, help="default: 1")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    mock = Mock()
    galaxies = mock.galaxies(args.seed, GROWTH_RATE)
    write_table(args.folder / "LRG_clustering.dat.fits", galaxies)
    mock.write_randoms(args.folder, galaxies, per_galaxy=20, shuffled=True, seed=args.seed)
    count = sum(len(own["Z"]) for own in galaxies.values())
    print(f"Wrote {count:,} galaxies with beta = {GROWTH_RATE / BIAS:g}, and {FILES} files of randoms.")


if __name__ == "__main__":
    main()
