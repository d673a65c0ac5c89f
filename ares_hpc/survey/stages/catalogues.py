"""The first stage: each piece of randoms, and each file of galaxies, is read by one rank and left in a part."""

from collections import defaultdict
from functools import partial
from typing import TYPE_CHECKING

from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.points import PointStore
from ares_hpc.survey.work.crew import Crew
from ares_hpc.survey.work.parts import Part, PartWriter

if TYPE_CHECKING:
    from ares_hpc.inputs.randoms import Randoms
    from ares_hpc.survey.gridding.sample import Sample
    from ares_hpc.survey.randoms.sums import RandomSums


class Catalogues:
    """Making one reads them all, and is collective. Any rank can then fetch a tracer's sample and points by number."""

    def __init__(self, inputs: Inputs, crew: Crew) -> None:
        self.inputs, self.crew, self.points = inputs, crew, PointStore(inputs.box, inputs.finer)
        self._settings = inputs.config.catalogs
        self._samples: dict[int, Sample] = {}
        self._randoms: dict[int, Randoms] = {}
        self._pieces = crew.on_root(self._count_pieces)
        crew.make(
            {
                name: partial(self._read_randoms, number, piece)
                for number in range(len(self._settings))
                for piece, name in enumerate(self._piece_names(number))
            }
        )
        by_file: dict[object, list[int]] = defaultdict(list)
        for number, settings in enumerate(self._settings):
            by_file[settings.file] += [number] if settings.file else []
        crew.make({f"galaxies-{each[-1]}": partial(self._read_galaxies, each) for each in by_file.values() if each})

    def sample(self, number: int) -> "Sample":
        from ares_hpc.survey.gridding.sample import Sample

        if number not in self._samples:
            self._samples[number] = Sample.restore(self._settings[number], *self.galaxies(number))
        return self._samples[number]

    def galaxies(self, number: int) -> list[Part]:
        return [self.crew.read(f"galaxies-{number}")]

    def randoms(self, number: int) -> list[Part]:
        return [self.crew.read(name) for name in self._piece_names(number)]

    def _piece_names(self, number: int) -> list[str]:
        return [f"randoms-{number}-{piece}" for piece in range(self._pieces[number])]

    def _count_pieces(self) -> list[int]:
        self.inputs.read_tables()
        return [len(self._open(number).pieces) if each.randoms else 0 for number, each in enumerate(self._settings)]

    def _open(self, number: int) -> "Randoms":
        from ares_hpc.inputs.randoms import Randoms

        if number not in self._randoms:
            self._randoms[number] = Randoms(self._settings[number], self.inputs.reader)
        return self._randoms[number]

    def _sums(self, number: int, parts: list[Part]) -> "RandomSums":
        from ares_hpc.survey.randoms.sums import RandomSums

        sums = RandomSums(self.inputs.box, self._open(number))
        for part in parts:
            sums.merge(part)
        return sums

    def _read_randoms(self, number: int, piece: int, part: PartWriter) -> None:
        sums = self._sums(number, [])
        sums.read(self._open(number).pieces[piece], partial(self.points.save, part, randoms=True))
        sums.save(part)

    def _read_galaxies(self, numbers: list[int], last: PartWriter) -> None:
        """Catalogues of one file are one task, so that it is read once. The last one's part closes the task."""
        for number in numbers[:-1]:
            if (name := f"galaxies-{number}") not in self.crew.done:
                with self.crew.write(name) as part:
                    self._load(number, part)
        self._load(numbers[-1], last)
        self.inputs.reader.release()

    def _load(self, number: int, part: PartWriter) -> None:
        from ares_hpc.survey.gridding.load import load_sample

        loaded = load_sample(self.inputs, self._settings[number], partial(self._sums, number, self.randoms(number)))
        loaded.sample.save(part)
        self.points.save(part, loaded.cells, loaded.weight)
