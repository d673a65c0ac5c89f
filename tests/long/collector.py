"""The collector under generated traffic: its time per draw and its memory, as a run of many chains grows.

Rows are as wide as those of a 128³ run. The chains' files are written by this same process, outside the timing.
"""

import argparse
import resource
import tempfile
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import numpy as np
from support.record import write_result
from support.traffic import Traffic

from ares_hpc.store.archive import Archive


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", type=int, default=1000)
    parser.add_argument("--looks", type=int, default=20)
    parser.add_argument("--draws", type=int, default=30, help="of each chain between two looks")
    parser.add_argument("--cells", type=int, default=32)
    parser.add_argument("--folder", help="on the file system to measure")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        traffic = Traffic(Path(folder), args.chains, args.looks * args.draws, bins=111, statistics=12, cells=args.cells)
        before, cpu, wall, memory = peak_megabytes(), [], [], []
        with closing(traffic.collector()) as collector:
            for _ in range(args.looks):
                for chain in range(args.chains):
                    traffic.draw(chain, args.draws)
                began = time.process_time(), time.perf_counter()
                collector.collect()
                cpu.append(time.process_time() - began[0])
                wall.append(time.perf_counter() - began[1])
                memory.append(peak_megabytes() - before)
            for chain in range(args.chains):
                traffic.save(chain)
            pooling = time.process_time()
            collector.finish(traffic.steps, lambda: defaultdict(float))
            pooling, peak = time.process_time() - pooling, peak_megabytes() - before
        with Archive(traffic.archive) as archive:
            assert archive.draws_done.tolist() == traffic.steps and archive.field_count == sum(traffic.steps)
            assert np.allclose(archive.file["fields/variance"], 1 + np.arange(args.chains).var())
        size = traffic.archive.stat().st_size
    draws = args.chains * args.draws * args.looks
    figures = {
        "chains": args.chains,
        "draws": draws,
        "archive_megabytes": size / 1e6,
        "draws_per_cpu_second": draws / sum(cpu),
        "draws_per_wall_second": draws / sum(wall),
        "cpu_seconds_per_look": cpu,
        "added_megabytes_per_look": memory,
        "added_megabytes": peak,
        "pooled_megabytes_per_cpu_second": 16e-6 * args.chains * args.cells**3 / pooling,
    }
    print(figures)
    write_result("collector", figures)


if __name__ == "__main__":
    main()
