"""How a box is cut into slabs, and how data moves between the two cuts.

Real fields are cut along x, and spectra along k_y. Between the two, a half-transformed field has the axes
(k_y, x, k_z): a rank holds either all k_y of its planes, or all planes of its k_y.
"""

import importlib.util
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ares_hpc.errors import InputError
from ares_hpc.mesh.box import Box
from ares_hpc.mesh.team import Team

LINE_BYTES = 64


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start where a line of the cache does."""
    size = math.prod(shape) * dtype.itemsize
    spare = np.zeros(size + LINE_BYTES, np.uint8)
    return spare[-spare.ctypes.data % LINE_BYTES :][:size].view(dtype).reshape(shape)


def split(whole: range, parts: int) -> list[range]:
    """Consecutive parts, the longer ones first, as mpi4py-fft cuts an axis."""
    size, longer = divmod(len(whole), parts)
    starts = [whole.start + part * size + min(part, longer) for part in range(parts + 1)]
    return [range(start, stop) for start, stop in zip(starts, starts[1:], strict=False)]


def require_slabs(box: Box, ranks: int) -> None:
    """Refuse a number of ranks per chain that this box, or this installation, cannot use. Starts no MPI."""
    most = min(box.cells[:2])
    if ranks > most:
        raise InputError(
            f"sampler.ranks_per_chain = {ranks} is too many for {' x '.join(map(str, box.cells))} cells: every rank "
            f"needs a plane along x and along y. Use any count from 1 to {most}."
        )
    if ranks > 1 and importlib.util.find_spec("mpi4py_fft") is None:
        raise InputError(
            f"sampler.ranks_per_chain = {ranks} needs mpi4py-fft, which is not installed. Load or install FFTW "
            "(Debian: apt-get install libfftw3-dev), then run: pip install mpi4py-fft. "
            "One rank per chain works without it."
        )


@contextmanager
def _timed(team: Team) -> Iterator[None]:
    """Book the time to the transposes, and take it out of the transform that encloses them."""
    began = time.perf_counter()
    yield
    spent = time.perf_counter() - began
    team.seconds["transpose"] += spent
    team.seconds["fft"] -= spent


class CubeTranspose:
    """Moves a whole spectrum to the x slabs with mpi4py-fft, which needs no packing buffer."""

    def __init__(self, box: Box, team: Team, dtype: np.dtype) -> None:
        self.team = team
        self.transfer: Any = None
        if team.size > 1:
            from mpi4py_fft.pencil import Pencil, Subcomm

            shape = (box.cells[1], box.cells[0], box.cells[2] // 2 + 1)
            communicators = Subcomm(team.comm, [0, 1, 1], reorder=False)
            spectral = Pencil(communicators, shape, axis=1)
            self.transfer = spectral.transfer(spectral.pencil(0), dtype)
            team.borrow(communicators.destroy)
            team.borrow(self.transfer.destroy)

    def to_planes(self, modes: np.ndarray) -> np.ndarray:
        if self.transfer is None:
            return modes
        planes = np.empty(self.transfer.subshapeB, modes.dtype)
        with _timed(self.team):
            self.transfer.forward(modes, planes)
        return planes


class SurveyTranspose:
    """Moves only the survey's planes, in one Alltoallv: the solver's transpose.

    `planes` holds all k_y of this rank's planes, and `whole` is the same with its padding. A block is one rank's planes
    at this rank's k_y, and `block` is this rank's own, which never moves. A line along k_z has `depth` entries.
    """

    def __init__(self, box: Box, team: Team, survey: range, dtype: np.dtype, depth: int) -> None:
        self.team, self._nx = team, box.cells[0]
        self._spans, all_rows = split(survey, team.size), split(range(box.cells[1]), team.size)
        rows, most, others = all_rows[team.rank], len(self._spans[0]), np.arange(team.size) != team.rank
        # Two lines stand for the planes beyond the survey. An even number would crowd a few places in the cache.
        stored = most + 2 | 1
        both = aligned((box.cells[1] + len(rows) * (team.size - 1), stored, depth), dtype)
        self.whole, self.planes = both[: box.cells[1]], both[: box.cells[1], : len(self._spans[team.rank])]
        self.block, received = both[rows.start : rows.stop], len(rows) * others
        offsets = np.cumsum(received) - received
        self._starts = np.where(others, box.cells[1] + offsets, rows.start)
        self._blocks = [both[start : start + len(rows)] for start in self._starts]
        if team.size > 1:
            from mpi4py.util.dtlib import from_numpy_dtype

            # Counts are in k_y, far below MPI's limit of 2^31. Thick blocks go faster with their padding.
            planes = from_numpy_dtype(dtype).Create_contiguous((stored if most >= 32 else most) * depth)
            row = planes.Create_resized(0, self.whole.strides[0]).Commit()
            team.borrow(planes.Free)
            team.borrow(row.Free)
            sent = np.array([*map(len, all_rows)])
            self._by_plane = [self.whole, (sent * others, np.cumsum(sent) - sent), row]
            self._by_row = [both[box.cells[1] :], (received, offsets), row]

    def places(self, written: bool) -> np.ndarray:
        """How far the line of each x is from the start of a k_y in `block`, so that the blocks need not be joined.

        Beyond the survey it is a line of zeros or, if it is to be `written`, one that is never read.
        """
        (_, stored, depth), lines = self.block.shape, np.full(self._nx, self.block.shape[1] - 1 - written)
        for span, start in zip(self._spans, self._starts - self._starts[self.team.rank], strict=True):
            lines[span.start : span.stop] = start * stored + np.arange(len(span))
        return lines * depth

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each rank's range of x, and its block."""
        for span, block in zip(self._spans, self._blocks, strict=True):
            yield slice(span.start, span.stop), block[:, : len(span)]

    def to_blocks(self) -> None:
        if self.team.size > 1:
            with _timed(self.team):
                self.team.comm.Alltoallv(self._by_plane, self._by_row)

    def to_planes(self) -> None:
        if self.team.size > 1:
            with _timed(self.team):
                self.team.comm.Alltoallv(self._by_row, self._by_plane)
