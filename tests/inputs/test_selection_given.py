"""Selections from formulas and files."""

import numpy as np
import pytest
from scipy.integrate import quad
from support.data import data_file
from support.sky import config_of, selection_of

from ares_hpc.errors import InputError
from ares_hpc.inputs.selection import paper_selection
from ares_hpc.theory.cosmology import Cosmology

COSMOLOGY = Cosmology(config_of().cosmology)
MAGNITUDES = {"lon": 1, "lat": 2, "z": 3, "magnitude": 4}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "s.txt"


def test_uniform_ends_at_the_ranges():
    assert selection_of({"kind": "uniform"})(1e5) == 1
    selection = selection_of({"kind": "uniform", "r_range": (100, 1000)}, z_range=(0.01, 0.1))
    far = float(COSMOLOGY.distance(0.1))
    np.testing.assert_array_equal(selection([99, 100, far, far + 0.01]), [0, 1, 1, 0])


@pytest.mark.parametrize(("r0", "b", "gamma"), [(500, 0.6, 2), (80, 2, 1.5)])
def test_paper(r0, b, gamma):
    r = np.linspace(0.01, 3, 100) * r0
    expected = (r / r0) ** b * (b / gamma) ** (-b / gamma) * np.exp(b / gamma - (r / r0) ** gamma)
    np.testing.assert_allclose(
        selection_of({"kind": "paper", "r0": r0, "b": b, "gamma": gamma})(r), expected, rtol=1e-4
    )
    np.testing.assert_array_equal(selection_of({"kind": "paper"})(r), paper_selection(500, 0.6, 2)(r))


def schechter(alpha, **catalog):
    keys = {"kind": "schechter", "m_star": -23.28, "alpha": alpha}
    return selection_of(keys, columns=MAGNITUDES, **{"magnitude_range": (8, 11.5), **catalog})


def luminosity_integral(alpha, bright, faint):
    low, high = 10 ** (-0.4 * (faint + 23.28)), 10 ** (-0.4 * (bright + 23.28))
    return quad(lambda x: x**alpha * np.exp(-x), low, high, limit=200)[0] if high > low else 0


@pytest.mark.parametrize("alpha", [-0.5, -0.94, -1, -1.3, -2])
@pytest.mark.parametrize("absolute", [(-24, -23.5), (-25, -17)])
@pytest.mark.parametrize("slope", [0, -6])
def test_schechter(path, alpha, absolute, slope):
    path.write_text(f"# z K\n0 0\n0.2 {0.2 * slope}\n")
    correction = {"k_correction": path} if slope else {}
    selection = schechter(alpha, absolute_magnitude_range=absolute, z_range=(0, 0.15), **correction)
    z = np.linspace(0.001, 0.12, 60)
    r = COSMOLOGY.distance(z)
    expected = [
        luminosity_integral(alpha, max(8 - modulus, absolute[0]), min(11.5 - modulus, absolute[1]))
        for modulus in 5 * np.log10((1 + z) * r) + 25 + slope * z
    ]
    np.testing.assert_allclose(selection(r), np.divide(expected, luminosity_integral(alpha, *absolute)), atol=3e-4)


def test_schechter_without_absolute_limits_is_finite_for_a_steep_slope():
    selection = schechter(-1.3, magnitude_range=(-10, 11.5))
    r = np.array([1.0, 30, 100, 200])
    faintest = 11.5 - 5 * np.log10((1 + COSMOLOGY.redshift(r)) * r) - 25
    expected = np.array([luminosity_integral(-1.3, -27, faint) for faint in faintest])
    np.testing.assert_allclose(selection(r), expected / expected[0], rtol=2e-3)


def test_schechter_needs_cuts_that_meet():
    with pytest.raises(InputError, match="needs the catalogue's magnitude_range"):
        selection_of({"kind": "schechter", "m_star": -23.28, "alpha": -1})
    with pytest.raises(InputError, match="no galaxy between"):
        schechter(-1, absolute_magnitude_range=(-18, -17), z_range=(0.05, 0.1))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("r phi\n100 1\n200 0.5\n300 0.1\n", {}),
        ("100 1\n200 0.5\n300 0.1\n", {"r": 1}),
        ("300 0.1\n200 0.5\n100 1\n", {"r": 1}),
        ("N;Phi;Dist\r\n7;1;100\r\n8;5D-1;200\r\n9;0.1;300\r\n", {"r": "dist", "value": "phi"}),
    ],
)
def test_table_in_distance(path, text, columns):
    path.write_text(text)
    selection = selection_of({"kind": "table", "file": path, "columns": columns})
    np.testing.assert_allclose(selection([99, 100, 150, 300, 301]), [0, 1, 0.75, 0.1, 0])


@pytest.mark.parametrize(
    "text",
    ["selection,r\n1,100\n0.5,200\n", "r,n,\n100,1,\n200,0.5,\n", "bin,r,completeness\n1,100,1\n2,200,0.5\n"],
)
def test_plainly_named_columns_are_found_in_any_order(path, text):
    path.write_text(text)
    np.testing.assert_allclose(selection_of({"kind": "table", "file": path})([100, 150, 200]), [1, 0.75, 0.5])


def test_counts_per_redshift_become_a_density(path):
    edges = np.linspace(0.2, 1.2, 101)
    np.savetxt(path, np.column_stack([edges[1:] - 0.005, np.diff(COSMOLOGY.distance(edges) ** 3)]), header="z dN")
    selection = selection_of({"kind": "table", "file": path, "quantity": "counts"})
    np.testing.assert_allclose(selection([700, 1500, 2500]), 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("0.1 1\n0.2 0.5\n", {}, "has 2 columns. Say"),
        ("0.1 1 5\n0.2 0.5 5\n", {"z": 1}, "has 3 columns. Say"),
        ("0.1 1\n0.2 0.5\n", {"r": 1}, "looks like redshifts"),
        ("100 1\n200 0.5\n", {"z": 1}, "looks like distances"),
        ("z n\n0.1 1\n0.3 1\n0.2 1\n0.4 1\n", {}, "line 4: z is repeated or out of order"),
        ("z n\n0.1 1\n0.2 -1\n", {}, "line 3: the selection is negative"),
        ("z n\n0.1 0\n0.2 0\n", {}, "zero at every distance"),
        ("z n\n0.1 1\n", {}, "two rows"),
    ],
)
def test_bad_tables(path, text, columns, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        selection_of({"kind": "table", "file": path, "columns": columns})


def test_desi_density_is_in_column_four():
    keys = {"kind": "table", "file": data_file("ELGnotqso_full_HPmapcut_nz.txt")}
    with pytest.raises(InputError, match=r"has 6 columns \(zmid, zlow, zhigh, n\(z\)"):
        selection_of(keys)
    with pytest.raises(InputError, match="as bin edges do"):
        selection_of({**keys, "columns": {"z": 1, "value": 2}})
    for columns in ({"z": 1, "value": 4}, {"z": "zmid", "value": "n(z)"}):
        selection = selection_of({**keys, "columns": columns})
        np.testing.assert_allclose(
            selection(COSMOLOGY.distance(np.array([0.025, 1.585]))), [8.601e-3, 2.642e-4], rtol=1e-3
        )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ares3_file(path, encoding):
    path.write_text("# a comment\n10 20 4\n1\n5.0D-01\n\n0.25 0.1\n", encoding)
    selection = selection_of({"kind": "ares3", "file": path, "r_range": (0, 60)})
    np.testing.assert_allclose(selection([9, 10, 20, 50, 61]), [0, 1, 0.75, 0.25, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "is empty"),
        ("0 1\n10 0.5\n", "line 1: expected `rmin dr n`"),
        ("0 10 3\n1\n0.5\n", "3 values are announced, but 2 follow"),
        ("0 10 2\n1\n0,5\n", "line 3: expected numbers"),
        ("0 10 2\n1\n-1\n", "line 3: .*negative"),
    ],
)
def test_bad_ares3_files(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        selection_of({"kind": "ares3", "file": path})


@pytest.mark.parametrize(
    ("keys", "catalog", "message"),
    [
        ({"kind": "uniform", "alpha": -1}, {}, 'alpha belongs to kind = "schechter"'),
        ({"kind": "schechter", "alpha": -1}, {}, "needs m_star"),
        ({"kind": "uniform", "r_range": (0, 100)}, {"z_range": (0.1, 0.2)}, "do not overlap"),
        ({"kind": "paper", "r0": 10}, {"z_range": (0.1, 0.2)}, "is zero from"),
    ],
)
def test_bad_keys(keys, catalog, message):
    with pytest.raises(InputError, match=message):
        selection_of(keys, **catalog)


@pytest.mark.parametrize(("unit", "size"), [("Mpc", 0.73), ("kpc/h", 1e-3), ("Gpc/h", 1e3), ("Mpc/h", 1)])
def test_a_table_in_another_unit_of_length_is_converted(path, caplog, unit, size):
    path.write_text(f"r [{unit}],n\n{100 / size},1\n{200 / size},0.5\n")
    selection = selection_of({"kind": "table", "file": path, "columns": {"r": 1, "value": 2}})
    assert (selection.r_min, selection.r_max) == pytest.approx((100, 200))
    assert (f"converted from {unit}" in caplog.text) == (size != 1)
