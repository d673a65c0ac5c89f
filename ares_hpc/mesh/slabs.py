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
    """Moves only the survey's planes, in one Alltoallv of contiguous blocks: the solver's transpose.

    `planes` holds all k_y of this rank's planes. A block is one rank's planes at this rank's k_y. A line along k_z
    has `depth` entries. The transforms use these arrays directly, and a rank's own block never moves.
    """

    def __init__(self, box: Box, team: Team, survey: range, dtype: np.dtype, depth: int) -> None:
        self.team, self._survey = team, survey
        all_planes, all_rows = split(survey, team.size), split(range(box.cells[1]), team.size)
        planes, rows = all_planes[team.rank], all_rows[team.rank]
        # With many factors of two between them, all k_y would compete for a few places in the cache.
        stored = np.array([len(theirs) + (len(theirs) > 8 and len(theirs) % 2 == 0) for theirs in all_planes])
        whole = aligned((box.cells[1], stored[team.rank], depth), dtype)
        self.planes = whole[:, : len(planes)]
        others = np.arange(team.size) != team.rank
        # Counts are in lines along k_z, which keeps them far below MPI's limit of 2^31.
        sent, received = np.array([*map(len, all_rows)]) * stored[team.rank], len(rows) * stored * others
        offsets = np.cumsum(received) - received
        lines = np.zeros((received.sum(), depth), dtype)
        blocks = [
            (theirs, lines[offset : offset + count].reshape(len(rows), -1, depth)[:, : len(theirs)])
            for theirs, offset, count in zip(all_planes, offsets, received, strict=True)
            if count
        ]
        blocks += [(planes, self.planes[rows.start : rows.stop])] if team.size > 1 else []
        self._blocks = [(slice(own.start - survey.start, own.stop - survey.start), block) for own, block in blocks]
        if team.size > 1:
            from mpi4py.util.dtlib import from_numpy_dtype

            line = from_numpy_dtype(dtype).Create_contiguous(depth).Commit()
            team.borrow(line.Free)
            self._by_plane = [whole, (sent * others, np.cumsum(sent) - sent), line]
            self._by_row = [lines, (received, offsets), line]

    def spare(self, rows: int) -> np.ndarray:
        """Work space for the `room` of so many k_y."""
        return aligned((rows, len(self._survey), self.planes.shape[2]), self.planes.dtype)

    def room(self, rows: slice, spare: np.ndarray) -> np.ndarray:
        """Where some k_y of all the survey's planes lie together. A rank on its own needs no copy of them."""
        return self.planes[rows] if self.team.size == 1 else spare[: rows.stop - rows.start]

    def joined(self, rows: slice, spare: np.ndarray) -> np.ndarray:
        """The `room`, filled from the blocks."""
        columns = self.room(rows, spare)
        for span, block in self._blocks:
            columns[:, span] = block[rows]
        return columns

    def part(self, rows: slice, columns: np.ndarray) -> None:
        """The inverse of `joined`."""
        for span, block in self._blocks:
            block[rows] = columns[:, span]

    def to_blocks(self) -> None:
        if self.team.size > 1:
            with _timed(self.team):
                self.team.comm.Alltoallv(self._by_plane, self._by_row)

    def to_planes(self) -> None:
        if self.team.size > 1:
            with _timed(self.team):
                self.team.comm.Alltoallv(self._by_row, self._by_plane)
