"""Joining the field moments of several chains or archives, a few planes at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ares_hpc.store.files import pieces
from ares_hpc.store.writer import Writer


@dataclass(frozen=True)
class Summand:
    """`count` fields. `read(planes)` gives their mean and their summed squared deviations from it, as new arrays."""

    count: int
    read: Callable[[slice], tuple[np.ndarray, np.ndarray]]


@dataclass
class Pool:
    """How far a pooling has got. The planes before `plane` are stored, and the next few hold `added` summands."""

    plane: int = 0
    added: int = 0
    moments: tuple[np.ndarray, np.ndarray] | None = None

    def pour(self, summands: Sequence[Summand], writer: Writer) -> Iterator[int]:
        """Store the mean and the variance over all fields of all summands, or NaN if there are none.

        Yields the bytes moved wherever it can be left, to be called again later with the same summands.
        """
        box = writer.layout.box
        summands = [summand for summand in summands if summand.count]
        total = sum(summand.count for summand in summands)
        for planes in pieces(box.cells[0], 16 * box.plane_size):
            if planes.start < self.plane:
                continue
            shape = planes.stop - planes.start, box.plane_size
            count = sum(summand.count for summand in summands[: self.added])
            for summand in summands[self.added :]:
                self._add(count, summand.count, *summand.read(planes))
                count += summand.count
                yield 16 * shape[0] * shape[1]
            mean, m2 = self.moments or (np.full(shape, np.nan),) * 2
            writer.put_fields(planes.start, mean, m2 / max(total, 1))
            self.plane, self.added, self.moments = planes.stop, 0, None
            yield 16 * shape[0] * shape[1]
        writer.set_field_count(total)

    def _add(self, count: int, more: int, shift: np.ndarray, their_m2: np.ndarray) -> None:
        """The pairwise update of Chan, Golub and LeVeque, which includes the scatter between the summands' means."""
        if self.moments is None:
            self.moments = shift, their_m2
        else:
            mean, m2 = self.moments
            shift -= mean
            share = more / (count + more)
            m2 += their_m2
            m2 += shift * shift * (count * share)
            mean += shift * share
        self.added += 1
