"""The distortion against dense matrices, and against its own transpose."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support import redshift, small
from support.extension import OFFSETS, StrayLight

from ares_hpc.config.box import CosmologySettings
from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.counts import Counts
from ares_hpc.model.distortion import box_operator, survey_operator, with_scale_bias
from ares_hpc.survey.data import SubVoxel, Survey
from ares_hpc.theory.cosmology import Cosmology
from ares_hpc.theory.light_cone import LightCone

COSMOLOGY = Cosmology(CosmologySettings())
QUARTIC = RedshiftSpaceSettings(hexadecapole=True)
SUB_VOXEL = SubVoxel(small.reference, np.ones_like)
BACKENDS = ["cpu", "reference"]
BOXES = [
    redshift.BOX,
    Box((5, 6, 7), (90.0, 100.0, 130.0), (900.0, -30.0, 400.0)),
    Box((6, 8, 4), (60.0, 80.0, 40.0), (-30.0, -40.0, -20.0)),
    Box((3, 18, 20), (30.0, 180.0, 200.0), (-10.0, -40.0, -20.0)),
    Box((16, 3, 16), (160.0, 30.0, 200.0), (-50.0, -10.0, -20.0)),
    Box((2, 16, 32), (20.0, 150.0, 200.0), (-5.0, -40.0, -20.0)),
]


def operator(box, make, tracers=2, team=None, precision="double", threads=1, sub_voxel=None, backend="cpu", **keys):
    """The operator on tracers with random voxels, and those voxels on this rank."""
    mesh, generator, planes = (
        Mesh(box, team, precision, threads, backend),
        np.random.default_rng(2),
        range(1, box.cells[0]),
    )
    found = []
    for number in range(tracers):
        response = generator.uniform(0.2, 1, box.cells) * (generator.random(box.cells) < 0.6)
        response[0] = response[:, -1] = response[2:3, :-2] = 0
        tracer = small.tracer(response, response, 9.0, mesh.share(planes), str(number), **keys)
        found.append(replace(tracer, bias=redshift.BIASES[number], selection_slope=redshift.SLOPES[number]))
    counts = Counts(mesh, Survey(tuple(found), planes, sub_voxel=sub_voxel))
    return make(counts).at(counts.start), found


def spectra(mesh, fields):
    modes = np.fft.rfftn(np.reshape(fields, (-1, *mesh.box.cells)), axes=(1, 2, 3), norm="ortho").swapaxes(1, 2)
    return list(np.ascontiguousarray(modes[:, mesh.rows.start : mesh.rows.stop], mesh.complex))


def check_against_dense(box, tracers, cone=None, tolerance=1e-10, **keys):
    forward, found = operator(box, lambda counts: survey_operator(counts, QUARTIC, cone), tracers, **keys)
    s, moved, quartic = fields = np.random.default_rng(1).standard_normal((3, box.size))
    r = np.linalg.norm(redshift.positions(box), axis=0)
    growth, flow, drift = (cone.growth(r), cone.flow(r), cone.flow_slope(r)) if cone else (1, 1, 0)
    seen = forward.contrasts(forward.view(spectra(forward.mesh, fields)))
    for tracer, slope, (density, rest) in zip(found, redshift.SLOPES, seen, strict=False):
        wanted = redshift.distortion(box, lambda r, slope=slope: slope(r) + drift) @ moved
        wanted = flow * (wanted + redshift.along_sight(box, 4, 4) @ quartic)
        assert density == pytest.approx((growth * s)[tracer.voxels], abs=tolerance)
        assert rest == pytest.approx(wanted[tracer.voxels], abs=tolerance * np.abs(wanted).max())


def check_transpose(forward):
    mesh, generator = forward.mesh, np.random.default_rng(4)
    channels = spectra(mesh, generator.standard_normal((forward.responses.shape[1], mesh.box.size)))
    vector = generator.standard_normal(forward.space.total)[forward.space.start : forward.space.stop]
    back = forward.to_channels(vector)
    products = mesh.team.sum(np.sum((np.conj(back) * channels).real * mesh.box.mode_weights()))
    assert products == pytest.approx(forward.space.dot(vector, forward.from_channels(channels)), rel=1e-10)
    # The solver's shortcut is the two in turn.
    variance, *gains = (np.abs(modes) for modes in channels)
    modes = variance * sum(gain * part for gain, part in zip([1, *gains], back, strict=True))
    wanted = forward.from_channels([modes, *(gain * modes for gain in gains)])
    assert forward.excess(vector, variance, gains, np.empty_like(vector)) == pytest.approx(wanted, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("tracers", [1, 2])
@pytest.mark.parametrize("backend", BACKENDS)
def test_it_matches_dense_matrices(box, tracers, backend):
    check_against_dense(box, tracers, threads=tracers, backend=backend)
    check_against_dense(box, tracers, LightCone(COSMOLOGY, 0.2), 2e-5, precision="single", backend=backend)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("tracers", [1, 2])
@pytest.mark.parametrize("settings", [QUARTIC, RedshiftSpaceSettings()])
def test_it_has_the_right_transpose(box, tracers, settings):
    cone = LightCone(COSMOLOGY, 0.2)
    check_transpose(operator(box, lambda counts: survey_operator(counts, settings), tracers, threads=2)[0])
    check_transpose(operator(box, lambda counts: survey_operator(counts, settings, cone), tracers, radial_step=40.0)[0])
    check_transpose(operator(box, lambda counts: box_operator(counts, settings), tracers)[0])
    plain = partial(survey_operator, settings=settings)
    check_transpose(operator(box, lambda counts: with_scale_bias(plain(counts), lambda k: 1 + 5 * k), tracers)[0])
    for make in (plain, lambda counts: with_scale_bias(plain(counts), lambda k: 1 + 5 * k)):
        check_transpose(operator(box, make, tracers, sub_voxel=SUB_VOXEL)[0])


@pytest.mark.parametrize("make", [survey_operator, box_operator])
def test_a_further_channel_has_its_own_gain_for_each_tracer_and_no_filter_of_the_flows(make):
    def extended(counts):
        return with_scale_bias(make(counts, QUARTIC, others=[StrayLight(counts)]), lambda k: 1 + 5 * k)

    forward, found = operator(redshift.BOX, extended, sub_voxel=SUB_VOXEL, radial_step=40.0)
    check_transpose(forward)
    fields = np.zeros((4, *redshift.BOX.cells))
    fields[3] = np.random.default_rng(1).standard_normal(redshift.BOX.cells)
    stray, seen = np.roll(fields[3], 1, 2) + np.roll(fields[3], -1, 2), forward.view(spectra(forward.mesh, fields))
    for tracer, offset, (s, u) in zip(found, OFFSETS, forward.contrasts(seen), strict=True):
        assert s == pytest.approx(stray.flat[tracer.voxels]) and u == pytest.approx(-offset * s)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("tracers", [1, 2])
@pytest.mark.parametrize("backend", BACKENDS)
def test_it_holds_on_uneven_slabs(tracers, backend):
    for box in (*BOXES[:2], BOXES[4]):
        check_against_dense(box, tracers, team=small.world(), backend=backend)
        for make, settings in itertools.product((survey_operator, box_operator), (QUARTIC, RedshiftSpaceSettings())):
            check_transpose(
                operator(
                    box, partial(make, settings=settings), tracers, small.world(), sub_voxel=SUB_VOXEL, backend=backend
                )[0]
            )


@pytest.mark.parametrize("axis", range(3))
def test_a_periodic_box_is_the_limit_of_a_distant_observer(axis):
    box = replace(redshift.BOX, corner=tuple(1e9 * np.eye(3)[axis]))
    fields, settings = np.random.default_rng(1).standard_normal((3, box.size)), replace(QUARTIC, selection_term=False)
    makers = lambda c: survey_operator(c, settings), lambda c: box_operator(c, replace(QUARTIC, axis="xyz"[axis]))
    far, periodic = (each.from_channels(spectra(each.mesh, fields)) for each, _ in (operator(box, m) for m in makers))
    assert far == pytest.approx(periodic, abs=1e-4)


@pytest.mark.parametrize("offset", [0.0, 1e-4, 0.1])
@pytest.mark.parametrize("settings", [QUARTIC, RedshiftSpaceSettings()])
def test_a_voxel_at_the_observer_is_not_singular_and_spoils_no_other(offset, settings):
    box, found = Box((5, 5, 5), (50.0,) * 3, (-25.0 + offset,) * 3), []
    for precision in ("single", "double"):
        mesh, ones, generator = Mesh(box, None, precision), np.ones(box.cells), np.random.default_rng(1)
        counts = Counts(mesh, Survey((small.tracer(ones, ones, 1.0, range(5)),), range(5)))
        forward = survey_operator(counts, settings).at(counts.start)
        found.append(np.array(forward.to_channels(generator.standard_normal(box.size).astype(mesh.real))))
        assert np.abs(forward.view(spectra(mesh, generator.standard_normal((len(found[0]), box.size))))).max() < 5
    assert found[0] == pytest.approx(found[1], abs=1e-5)


def test_the_light_cone_is_that_of_a_flat_universe_of_matter():
    cosmology = Cosmology(CosmologySettings(omega_m=1.0))
    cone, z = LightCone(cosmology, 0.5), np.array([0.01, 0.5, 2.0])
    r = cosmology.distance(z)
    assert cone.growth(r) == pytest.approx(1.5 / (1 + z), rel=1e-5) == cone.flow(r)
    assert cone.flow_slope(r) == pytest.approx(-2 * (np.sqrt(1 + z) - 1), rel=1e-4)
