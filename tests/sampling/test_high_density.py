"""Surveys with so little noise that single precision, or the surrogate, cannot follow."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from support import small
from support.marks import slow

from ares_hpc.config.redshift_space import RedshiftSpaceSettings
from ares_hpc.config.sampling import SamplerSettings
from ares_hpc.config.spectrum import SpectrumSettings
from ares_hpc.errors import InputError
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.model.assembly import with_growth
from ares_hpc.model.choice import binned_spectrum
from ares_hpc.model.distortion import survey_operator
from ares_hpc.sampling.model import Model
from ares_hpc.sampling.sampler import Sampler
from ares_hpc.sampling.wiener import Unconverged
from ares_hpc.survey.data import Survey

PLANES = range(small.BOX.cells[0])


def model(mean_count, team=None, **keys):
    """A survey in redshift space that fills its box. No field fits its mean, which so pins the growth rates."""
    generator, mesh, settings = np.random.default_rng(3), Mesh(small.BOX, team), RedshiftSpaceSettings(k_max=0.1)
    counts = generator.normal(mean_count * (1 + small.draw_field(generator, [0, 0])), np.sqrt(mean_count))
    tracer = small.tracer(counts, np.ones_like(counts), mean_count, mesh.share(PLANES), **keys)
    bins = binned_spectrum(small.BOX, SpectrumSettings(prior="smooth"), small.reference)
    operator = functools.partial(survey_operator, settings=settings)
    return Model(
        mesh, Survey((tracer,), PLANES), with_growth(bins, settings, 0.0, 0.5), small.reference, operator=operator
    )


@pytest.mark.parametrize("sample_density", [True, False])
@pytest.mark.parametrize(("count", "keys"), [(2, {}), slow(1, {}), slow(1, {"tuning": "own", "warmup": 40})], ids=str)
def test_chains_move(sample_density, count, keys):
    for draws in small.chains(model(1e5, sample_density=sample_density), count, 12, **keys)[0]:
        assert np.mean([draw.stats["acceptance_rate"] for draw in draws]) > 0.4


def solved(own):
    wiener = own.wiener(np.zeros(own.spectrum.size), own.counts.start, np.zeros(2))
    return wiener.solve(wiener.forward.d, 1e-4)


def test_a_chain_that_needs_double_precision_is_bit_identical_when_restored():
    first, second = (Sampler(model(1e6), SamplerSettings(warmup=0)) for _ in range(2))
    state = first.step(first.start(0))[0]
    after, draw = second.step(second.restore(0, 1, *first.save(state)))
    assert "_double" in vars(second.model) and after.solution.dtype == draw.field.dtype == np.float32
    np.testing.assert_array_equal(draw.field, first.step(state)[1].field)


@pytest.mark.mpi(min_size=2)
def test_slabs_go_on_in_double_precision_together():
    with small.pair() as pair:
        if pair:
            alone, together = solved(model(1e6)), solved(shared := model(1e6, pair))
            assert "_double" in vars(shared)
            np.testing.assert_allclose(np.concatenate(pair.gather(together)), alone, atol=0.02)


@pytest.mark.parametrize("column", ["counts", "response", "variance"])
def test_data_that_are_not_finite_are_named(column):
    tracer = small.tracer(*small.cubes(), small.MEAN_COUNT, PLANES)
    tracer = replace(tracer, **{column: np.append(getattr(tracer, column)[2:], [np.nan, np.inf])})
    with pytest.raises(InputError, match=f"galaxies: 2 observed voxels have no finite .*{column}"):
        Model(Mesh(small.BOX), Survey((tracer,), PLANES), SpectrumSettings(), small.reference)


def test_a_response_to_the_field_that_is_not_finite_is_not_blamed_on_the_solver():
    with pytest.raises(Unconverged, match="^the survey's response to the field is not finite"):
        solved(model(10.0, selection_slope=lambda r: np.nan * r))
