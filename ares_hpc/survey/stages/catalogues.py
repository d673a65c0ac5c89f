"""The first stage: each piece of randoms, and each file of galaxies, is read by one rank and left in a part."""

from collections import defaultdict
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ares_hpc.survey.data import SubVoxel
from ares_hpc.survey.fit import Points
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.ledger import Ledger
from ares_hpc.survey.gridding.points import PointStore
from ares_hpc.survey.gridding.sub_voxel import Source, measure_sub_voxel
from ares_hpc.survey.work.crew import Crew
from ares_hpc.survey.work.parts import Part, PartWriter

if TYPE_CHECKING:
    from ares_hpc.inputs.randoms import Randoms
    from ares_hpc.survey.gridding.sample import Sample
    from ares_hpc.survey.randoms.sums import RandomSums


class Catalogues:
    """Making one reads them all, and is collective. Any rank can then fetch a tracer's sample and points by number.

    Nothing waits for the comparison of the galaxies with their response, so that is made during the crew's next stage.
    """

    def __init__(self, inputs: Inputs, crew: Crew) -> None:
        self.inputs, self.crew, self.points = inputs, crew, PointStore(inputs.box, inputs.finer)
        self._settings = inputs.config.catalogs
        self._samples: dict[int, Sample] = {}
        self._randoms: dict[int, Randoms] = {}
        self._pieces = crew.on_root(self._count_pieces)
        numbers = [number for number, settings in enumerate(self._settings) if settings.file]
        by_file: dict[object, list[int]] = defaultdict(list)
        for number in numbers:
            by_file[self._settings[number].file].append(number)
        galaxies = {f"galaxies-{each[-1]}": partial(self._read_galaxies, each) for each in by_file.values()}
        pieces = [(number, *piece) for number in numbers for piece in enumerate(self._piece_names(number))]
        crew.make(galaxies | {name: partial(self._read_randoms, number, piece) for number, piece, name in pieces})
        crew.make({f"sample-{n}": partial(self._add_randoms, n) for n in numbers if self._pieces[n]})
        crew.defer({f"fit-{number}": partial(self._check, number) for number in numbers})
        if inputs.voxel_window:
            crew.defer({"sub-voxel": partial(self._look_inside_voxels, numbers)})

    def sample(self, number: int) -> "Sample":
        if number not in self._samples:
            self._samples[number] = self._restore("sample" if self._pieces[number] else "galaxies", number)
        return self._samples[number]

    def ledger(self, number: int) -> Ledger:
        """With the finding on the fit."""
        return Ledger(**self.crew.read(f"fit-{number}").get("ledger"))

    def sub_voxel(self) -> dict[str, dict[str, np.ndarray]]:
        """The tables of `SubVoxel`, if galaxies are counted in voxels."""
        names = [field.name for field in fields(SubVoxel) if self.inputs.voxel_window]
        return {name: self.crew.read("sub-voxel").get(name) for name in names}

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

        loaded = load_sample(self.inputs, self._settings[number])
        loaded.sample.save(part)
        self.points.save(part, loaded.cells, loaded.galaxies.weight)
        if self.inputs.voxel_window or not self.inputs.config.box.periodic:
            part.put("kept", vars(loaded.galaxies))

    def _restore(self, stage: str, number: int) -> "Sample":
        from ares_hpc.survey.gridding.sample import Sample

        return Sample.restore(self._settings[number], self.crew.read(f"{stage}-{number}"))

    def _kept(self, number: int) -> Points:
        return Points(**self.crew.read(f"galaxies-{number}").get("kept"))

    def _add_randoms(self, number: int, part: PartWriter) -> None:
        from ares_hpc.survey.gridding.matching import with_randoms

        sums = self._sums(number, self.randoms(number))
        with_randoms(self.inputs, self._restore("galaxies", number), self._kept(number), sums).save(part)
        part.put("some", vars(sums.subsample))

    def _look_inside_voxels(self, numbers: list[int], part: PartWriter) -> None:
        from ares_hpc.survey.gridding.matching import response_function

        inputs = self.inputs
        sources = [Source(partial(self._cells, n), response_function(inputs, self.sample(n))) for n in numbers]
        for name, table in vars(measure_sub_voxel(inputs.box, sources, inputs.reference, inputs.poll)).items():
            part.put(name, vars(table))

    def _cells(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        box, galaxies = self.inputs.box, self._kept(number)
        return (galaxies.position - box.corner) / box.spacing % box.cells, galaxies.weights

    def _check(self, number: int, part: PartWriter) -> None:
        from ares_hpc.survey.gridding.matching import check_sample

        sample = self.sample(number)
        if sample.view:
            randoms = Points(**self.crew.read(f"sample-{number}").get("some")) if sample.density else None
            check_sample(self.inputs, sample, self._kept(number), randoms)
        part.put("ledger", vars(sample.ledger))
