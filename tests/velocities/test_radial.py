"""Radial velocities, their errors and their covariance, against truths that share no code with them."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.io import fits
from scipy import integrate
from support.flows import (
    BOX,
    CENTRES,
    CONFIG,
    COSMOLOGY,
    RATE,
    TABLE,
    Universe,
    archive_of,
    directions,
    observed_redshift,
)

from ares_hpc import InputError, open_archive
from ares_hpc.analysis.velocities import Objects, VelocityField, bulk_flow, cubes, shrinkage, velocities
from ares_hpc.analysis.velocities.cubes import AXES, Maps, on_voxels
from ares_hpc.analysis.velocities.radial import MAX_COVARIANCE, Flag
from ares_hpc.cli.main import main
from ares_hpc.config import Config
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.inputs.frames import from_equatorial
from ares_hpc.model.parameters import Parameter

K = 2 * np.pi / BOX.length[0] * np.array([1, -2, 1])


def wave(points):
    """A density, and its velocity for β = 1."""
    z = COSMOLOGY.redshift(np.linalg.norm(points, axis=-1, keepdims=True))
    angle = points @ K + 0.7
    return 0.3 * np.cos(angle), -COSMOLOGY.hubble(z) / (1 + z) * 0.3 * np.sin(angle)[..., None] * K / (K @ K)


@pytest.fixture(scope="module")
def one_wave(tmp_path_factory):
    path = archive_of(tmp_path_factory.mktemp("wave") / "run.h5", [wave(CENTRES)[0]] * 2)
    with open_archive(path) as results:
        yield VelocityField(results, linear=True)


def test_errors_and_covariance_are_calibrated(tmp_path):
    rows = []
    for seed in range(16):
        universe = Universe(np.random.default_rng(seed))
        towards, distance, truth = universe.galaxies(250, 230.0)
        with open_archive(universe.archive(tmp_path / f"{seed}.h5", 40)) as results:
            field = VelocityField(results, linear=True)
            given = Objects(towards, distance=distance), Objects(towards, observed_redshift(distance, truth))
            rows.append([])
            for found in (velocities(field, objects, covariance=True) for objects in given):
                miss, inner = truth - found.velocity, distance < 110
                pulls, dipole, some = miss / found.velocity_error, miss @ towards, slice(30)
                rows[-1] += [
                    np.mean(pulls[inner] ** 2),
                    np.mean(pulls[~inner & (found.flag != Flag.OUTSIDE_BOX)] ** 2),
                    np.mean(pulls[found.flag == Flag.OUTSIDE_BOX] ** 2),
                    miss[some] @ np.linalg.solve(found.covariance[some, some], miss[some]) / 30,
                    dipole @ np.linalg.solve(towards.T @ found.covariance @ towards, dipole) / 3,
                ]
            rows[-1].append(np.mean(dipole**2 / (found.velocity_error**2 @ towards**2)))
    excess, errors = np.mean(rows, axis=0) - 1, np.std(rows, axis=0, ddof=1) / np.sqrt(len(rows))
    assert np.abs(excess / errors)[:-1].max() < 3.5, excess
    assert excess[-1] / errors[-2] > 3.5, "errors without their covariance must fail"


def test_many_more_objects_than_samples_have_a_calibrated_chi_square(tmp_path, monkeypatch):
    rows = []
    for seed in range(8):
        universe = Universe(np.random.default_rng(seed))
        towards, distance, truth = universe.galaxies(250, 170.0)
        with open_archive(universe.archive(tmp_path / f"{seed}.h5", 30)) as results:
            rows.append([])
            for fewest in (shrinkage.FEWEST_SAMPLES, 31):
                with monkeypatch.context() as patch:
                    patch.setattr(shrinkage, "FEWEST_SAMPLES", fewest)
                    found = velocities(VelocityField(results, linear=True), Objects(towards, distance=distance), True)
                miss = truth - found.velocity
                rows[-1].append(miss @ np.linalg.solve(found.covariance, miss) / len(miss))
    shrunk, plain = (np.mean(rows, axis=0) - 1) / (np.std(rows, axis=0, ddof=1) / np.sqrt(len(rows)))
    assert abs(shrunk) < 3.5 < plain, np.mean(rows, axis=0)


def test_one_wave_has_the_velocity_of_linear_theory(one_wave):
    rng = np.random.default_rng(0)
    towards, distance = directions(rng, 200), rng.uniform(0, 170, 200)
    density, velocity = wave(towards * distance[:, None])
    found = velocities(one_wave, Objects(towards, distance=distance), density=True)
    np.testing.assert_allclose(found.velocity, RATE * np.sum(velocity * towards, axis=1), atol=3)
    np.testing.assert_allclose(found.density, density, atol=0.004)
    np.testing.assert_allclose(found.z_corrected, COSMOLOGY.redshift(distance))


def test_a_redshift_has_its_distance_integrated_out(one_wave):
    """Against the mean velocity of moved points near each redshift, where reading the field at the redshift is off."""
    rng, towards = np.random.default_rng(1), -K / np.linalg.norm(K)
    width = velocities(one_wave, Objects(towards[None], distance=np.array([50.0]))).velocity_error[0]
    distance = 120 * rng.random(1_500_000) ** (1 / 3)
    density, velocity = wave(distance[:, None] * towards)
    moved = RATE * velocity @ towards + rng.normal(0, width, len(distance))
    z, wanted = observed_redshift(distance, moved), COSMOLOGY.redshift(np.array([20.0, 45, 70, 95]))
    found = velocities(one_wave, Objects(np.tile(towards, (4, 1)), wanted))
    plain = velocities(one_wave, Objects(np.tile(towards, (4, 1)), distance=COSMOLOGY.distance(wanted)))
    kept = 1.3 * rng.random(len(z)) < 1 + density
    near = [moved[kept & (np.abs(z - each) < 3e-4)] for each in wanted]
    means, errors = np.array([[each.mean(), each.std() / np.sqrt(len(each))] for each in near]).T
    assert np.abs((found.velocity - means) / errors).max() < 3.5
    assert np.abs((plain.velocity - means) / errors).max() > 5
    np.testing.assert_allclose(found.velocity_error, [each.std() for each in near], rtol=0.05)
    np.testing.assert_allclose(observed_redshift(COSMOLOGY.distance(found.z_corrected), found.velocity), wanted, 1e-5)


def test_errors_widen_to_the_prior_and_nothing_wraps(results):
    towards = np.tile([[0.6, 0.64, 0.48]], (5, 1))
    distance = np.array([50, 260, 50 + BOX.length[0], np.nan, -99])
    found = velocities(results, Objects(towards, distance=distance), covariance=True, density=True)
    assert found.flag.tolist()[2:] == [Flag.OUTSIDE_BOX, Flag.NO_POSITION, Flag.NO_POSITION]
    assert found.velocity[2] == found.density[2] == 0
    assert found.velocity_error[0] < 0.85 * found.velocity_error[1]
    assert found.velocity_error[1] == pytest.approx(found.velocity_error[2], rel=0.15)
    assert np.isnan([found.velocity[3:], found.velocity_error[3:], found.covariance[0, 3:]]).all()
    for nothing in (slice(2, 3), slice(3, 5)):
        alone = velocities(results, Objects(towards, COSMOLOGY.redshift(distance)).take(nothing), covariance=True)
        assert alone.flag.tolist() == found.flag[nothing].tolist()


def test_the_covariance_is_positive_and_holds_the_errors(results):
    rng = np.random.default_rng(2)
    objects = Objects(directions(rng, 300), rng.uniform(-0.001, 0.09, 300)).take(np.r_[:300, 0])
    found = velocities(results, objects, covariance=True)
    np.testing.assert_allclose(np.diag(found.covariance), found.velocity_error**2)
    np.testing.assert_allclose(velocities(results, objects.take(slice(7))).velocity, found.velocity[:7], atol=0.01)
    assert np.linalg.eigvalsh(found.covariance)[0] > 0
    with pytest.raises(InputError, match="limited to 10,000"):
        velocities(results, objects.take(np.zeros(MAX_COVARIANCE + 1, int)), covariance=True)


def test_the_bias_of_the_galaxies_cancels(tmp_path):
    plain, objects, found = replace(CONFIG, redshift_space=None), Objects.at(30, 40, distance=50), []
    for bias in (1, 1.5):
        with open_archive(
            archive_of(tmp_path / f"{bias}.h5", [bias * wave(CENTRES)[0]] * 2, plain, bias**2)
        ) as results:
            found.append(velocities(results, objects).velocity[0])
            assert VelocityField(results).f_sigma8 == pytest.approx(COSMOLOGY.growth_rate(0) * 0.81)
    assert abs(found[0]) > 50 and found[1] == pytest.approx(found[0], rel=1e-3)


def test_a_warning_comes_once(tmp_path, caplog):
    with open_archive(archive_of(tmp_path / "run.h5", [wave(CENTRES)[0]] * 2)) as results:
        for beta in (1.0, None, None):
            VelocityField(results, beta=beta).warn()
    assert caplog.text.count("only 2 field samples") == 1


def test_samples_that_a_live_run_stores_after_it_was_opened_are_left_out(tmp_path):
    path = archive_of(tmp_path / "run.h5", [wave(CENTRES)[0]] * 6, status="running")
    with h5py.File(path, "r+") as file:
        file["chains/draws_done"][:] = 4
    with open_archive(path) as results:
        assert VelocityField(results).origins.tolist() == [[0, draw] for draw in range(4)]


@pytest.mark.parametrize(("width", "expected"), [(0.002, 0.8), (3.0, 0.522)])
def test_a_sampled_growth_rate_counts_by_its_precision(tmp_path, width, expected):
    name, config = "large_scale_growth_rate", replace(CONFIG, redshift_space=RedshiftSpaceSettings())
    draws = {name: 0.8 + width * np.array([-1, 1, -1, 1.0]).reshape(1, 4, 1)}
    described = [Parameter(name, "scales", ("large",), ("flat",), "Growth rate")]
    path = archive_of(tmp_path / "run.h5", [np.zeros(BOX.cells)] * 4, config, posterior=draws, parameters=described)
    with open_archive(path) as results:
        assert VelocityField(results, linear=True).amplitude.beta.mean() == pytest.approx(expected, abs=0.004)


def test_bulk_flow_is_the_mean_over_a_sphere(one_wave):
    rng = np.random.default_rng(4)
    ball = directions(rng, 200_000) * rng.random((200_000, 1)) ** (1 / 3)
    found = bulk_flow(one_wave, [0, 30, 80])
    for radius, velocity in zip(found.radii, found.velocity, strict=True):
        np.testing.assert_allclose(
            velocity, from_equatorial(RATE * wave(radius * ball)[1].mean(axis=0), "galactic"), atol=2
        )
    assert np.all(np.diff(np.trace(found.covariance, axis1=1, axis2=2)) < 0)
    with pytest.raises(InputError, match="from 0 to 175"):
        bulk_flow(one_wave, 200)


@pytest.mark.parametrize("axes", AXES)
def test_cubes_are_in_the_axes_of_astropy(one_wave, axes):
    from astropy.coordinates import SkyCoord

    frame = {"equatorial": "icrs"}.get(axes, axes)
    basis = SkyCoord([0, 90, 0], [0, 0, 90], unit="deg", frame=frame).icrs.cartesian.xyz.value.T
    found = cubes(one_wave, axes, 7, 150.0)
    points = np.stack(np.meshgrid(*[np.linspace(-150, 150, 7)] * 3, indexing="ij"), axis=-1) @ basis
    inside, (density, velocity) = np.abs(points).max(axis=-1) <= 175, wave(points)
    assert np.array_equal(found.inside, inside)
    np.testing.assert_allclose(found.density, density * inside, atol=0.004)
    np.testing.assert_allclose(found.velocity, RATE * np.moveaxis(velocity @ basis.T, -1, 0) * inside, atol=3)


@pytest.mark.parametrize("redshift", [None, 0.7])
def test_a_wave_in_a_periodic_box_has_the_infall_of_its_epoch(tmp_path, redshift):
    """The cosmology gives fσ8, and so β = f for a field with the linear power of that epoch."""

    def expansion(a):
        return np.sqrt(0.31 / a**3 + 0.69)

    def growth(a):
        return expansion(a) * integrate.quad(lambda b: (b * expansion(b)) ** -3, 0, a)[0]

    a, angle = 1 / (1 + (redshift or 0)), CENTRES @ K + 0.7
    rate = np.log(growth(1.001 * a) / growth(a / 1.001)) / (2 * np.log(1.001))
    config = Config.from_dict({"box": TABLE["box"] | {"periodic": True}, "cosmology": TABLE["cosmology"]})
    path = archive_of(tmp_path / "run.h5", [np.cos(angle)] * 2, config, power=(growth(a) / growth(1)) ** 2)
    with open_archive(path) as results:
        field = VelocityField(results, linear=True, redshift=redshift)
        unit = -100 * a * expansion(a) * rate * np.sin(angle) / (K @ K)
        for axis, mean in enumerate(on_voxels(field)[0]):
            for found in (mean, field.of_density(np.cos(angle), axis)):
                np.testing.assert_allclose(found, K[axis] * unit, atol=0.01 * abs(K[axis]) * unit.max())


def test_the_fields_and_the_export_have_the_velocities_of_the_cubes(archive, results, tmp_path):
    expected = cubes(results, "equatorial", BOX.cells[0], BOX.centres(0)[-1])
    assert main(["export", str(archive), "velocity", "-o", str(tmp_path / "v.fits")]) == 0
    found = results.fields.velocity("y")
    exported = [fits.getdata(tmp_path / "v.fits", name).T for name in ("VY_MEAN", "VY_STD")]
    for pair in ([found.mean, found.std], exported):
        np.testing.assert_allclose(pair, [expected.velocity[1], expected.velocity_error[1]], atol=0.01)


def test_cubes_have_the_errors_of_objects(results):
    """At the voxels' centres, between which a cube interpolates its variance."""
    field, towards = VelocityField(results), np.ones(3) / np.sqrt(3)
    axes = np.array([towards, np.array([1, -1, 0]) / np.sqrt(2), np.array([1, 1, -2]) / np.sqrt(6)])
    distance = np.sqrt(3) * np.arange(12.5, 200, 25)
    mean, error, inside = Maps(field, axes).at(distance[:, None] * towards)
    along = velocities(field, Objects(np.tile(towards, (len(distance), 1)), distance=distance))
    assert inside[:-1].all() and not inside[-1]
    np.testing.assert_allclose(mean[1], along.velocity, atol=0.1)
    np.testing.assert_allclose(error[1], along.velocity_error, rtol=1e-3)
