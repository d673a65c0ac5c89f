"""The voxel window, the running moments and the kernels' cache."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest

from ares_hpc.mesh.box import Box
from ares_hpc.mesh.cpu import jit, tracing
from ares_hpc.mesh.mesh import Mesh
from ares_hpc.mesh.moments import Moments
from ares_hpc.mesh.window import VoxelWindow


def test_window_matches_the_direct_sum_over_images():
    def spectrum(k):
        return 1 / (1 + (k / 0.05) ** 2)

    box = Box((12, 9, 10), (200.0, 170.0, 120.0), (0, 0, 0))
    window, period = VoxelWindow(box, spectrum), 2 * np.pi / box.spacing
    images = np.array(list(itertools.product(range(-8, 9), repeat=3)))
    for k_y, k_x, k_z in itertools.islice(Mesh(box).wavevectors(), 0, None, 4):
        k = np.stack(np.broadcast_arrays(k_x, k_y, k_z), axis=-1)
        shifted = k[:, :, None] + images * period
        direct = (np.sinc(shifted / period).prod(-1) ** 2 * spectrum(np.linalg.norm(shifted, axis=-1))).sum(-1)
        squared, folded = window.row(k_y, k_x, k_z)
        np.testing.assert_allclose(squared * (spectrum(np.linalg.norm(k, axis=-1)) + folded), direct, rtol=3e-3)


def test_moments_keep_a_small_variance_under_a_large_mean():
    fields = np.random.default_rng(0).normal(1000, 0.01, (50, 3, 4, 5)).astype(np.float32)
    moments = Moments.empty((3, 4, 5))
    for field in fields:
        moments.add(field)
    np.testing.assert_allclose(moments.mean, fields.mean(axis=0, dtype=float), rtol=1e-13)
    np.testing.assert_allclose(moments.m2 / moments.count, fields.var(axis=0, dtype=float), rtol=1e-8)


@pytest.mark.parametrize("test", [lambda a, b: a < b, lambda a, b: a == b], ids=["less", "equal"])
def test_a_kernel_cannot_branch_by_pythons_own_tests(test):
    @jit.Kernel
    def mistaken(values: tracing.Reals) -> None:
        if test(values[0], values[1]):
            values[0] = 0.0

    with pytest.raises(TypeError, match="use `when`|compare only"):
        mistaken(np.ones(2))


USE_KERNELS = """
import sys, numpy as np
from ares_hpc.mesh.cpu import jit, kernels
compile_afresh, misses = jit._compile, []
jit._compile = lambda text: misses.append(text) or compile_afresh(text)
vector = np.arange(4, dtype=sys.argv[1])
print(kernels.dot(0, 1, vector, vector), 1 - len(misses))
"""


@pytest.mark.slow
def test_racing_processes_leave_a_usable_cache_and_a_damaged_one_is_passed_over(tmp_path):
    def together(*types):
        command, env = [sys.executable, "-c", USE_KERNELS], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        processes = [subprocess.Popen([*command, kind], env=env, stdout=subprocess.PIPE, text=True) for kind in types]
        return [process.communicate(timeout=250)[0].split() for process in processes]

    assert [words[0] for words in together("f4", "f8", "f4")] == ["14.0"] * 3
    assert together("f4", "f8") == [["14.0", "1"]] * 2
    for path in tmp_path.rglob("dot_*"):
        path.write_bytes(path.read_bytes()[:100])
    assert together("f4") == [["14.0", "0"]]
