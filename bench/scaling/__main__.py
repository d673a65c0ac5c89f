"""Measure scaling over chains, slabs and threads, fit a cost model, and advise chains x ranks x threads.

It launches `ares-hpc run` itself: through srun inside a Slurm job, and through mpiexec elsewhere. The mocks and
archives live in a temporary folder in the current one, which all nodes must see.
"""

import argparse
import tempfile
from dataclasses import asdict
from pathlib import Path

from ares_hpc.cli.options import count, positive
from ares_hpc.config.sampling import OWN_WARMUP, SHARED_WARMUP
from ares_hpc.run import machine
from bench.common import write_result
from bench.scaling.measure import PARTS, Case, allocation, measure, plan
from bench.scaling.model import MOST_RANKS, WORTHWHILE, Cluster, fit
from bench.scaling.plots import plot_measured, plot_projection

PROJECTED_CELLS = (64, 128, 256, 512, 1024)


def parse_arguments():
    cores, node_cores = allocation() or (machine.cores(), None)
    usual = Cluster()
    parser = argparse.ArgumentParser("python -m bench.scaling", description=__doc__)
    add = parser.add_argument_group("measurement").add_argument
    add("--cells", type=count, nargs="+", default=[32, 64, 128, 256], help="grid sizes (default: %(default)s)")
    add("--cores", type=count, default=cores, help="the most cores to use (default: %(default)s)")
    add("--steps", type=count, help="steps in each run, from 3 (default: 6 to 100, by size)")
    add("--repeats", type=count, default=2, help="runs of each case; the fastest counts (default: %(default)s)")
    add = parser.add_argument_group("projection and advice").add_argument
    add("--draws", type=count, default=4000, help="wanted over all chains (default: %(default)s)")
    add("--tuning", choices=("own", "shared"), default="own", help="as sampler.tuning (default: %(default)s)")
    add("--warmup", type=count, help="a chain's warm-up, counted in kept steps (default: twice its default length)")
    add("--node-cores", type=count, default=node_cores or usual.node_cores, help="default: %(default)s")
    add("--core-memory", type=positive, default=usual.core_memory / 1e9, help="GB (default: %(default)s)")
    add("--bandwidth", type=positive, default=usual.bandwidth / 1e9, help="GB/s of a node (default: %(default)s)")
    add("--latency", type=positive, default=usual.latency * 1e6, help="microseconds (default: %(default)s)")
    add("--disk", type=positive, default=usual.disk / 1e9, help="GB/s for the whole job (default: %(default)s)")
    add("--rank-disk", type=positive, default=usual.rank_disk / 1e9, help="GB/s for one rank (default: %(default)s)")
    args = parser.parse_args()
    args.warmup = args.warmup or 2 * (SHARED_WARMUP if args.tuning == "shared" else OWN_WARMUP)
    args.cells, args.most_threads = sorted(set(args.cells)), min(node_cores or args.cores, args.cores)
    if args.most_threads < 2 or len(args.cells) < 2 or args.cells[0] < 4 or (args.steps or 3) < 3:
        parser.error("a fit needs 2 cores on a node, two sizes of 4 cells or more, and 3 steps")
    return args


def sweep(cases, args):
    """Repeats are spread over time, so that a busy spell of the machine does not spoil all runs of one case."""
    timings = {}
    print(f"{'grid, chains x ranks x threads':30} {'s/step':>8} {'FFTs':>5}", *(f"{part:>10}" for part in PARTS))
    with tempfile.TemporaryDirectory(prefix="scaling-", dir=Path.cwd()) as folder:
        for case in args.repeats * cases:
            if (timing := measure(case, Path(folder), args.steps)) is None:
                print(f"{case!s:30} does not fit", flush=True)
                continue
            shares = (f"{timing.parts[part] / timing.step:10.1%}" for part in PARTS)
            print(f"{case!s:30} {timing.step:8.4f} {timing.ffts:5.0f}", *shares, flush=True)
            timings[case] = min(timings.get(case, timing), timing, key=lambda each: each.step)
    return timings


def speed_ups(timings):
    """Draws per second over those of one chain on one core, wherever both were measured."""
    return {
        str(case): case.chains * timings[Case(case.cells)].step / timing.step
        for case, timing in timings.items()
        if case != Case(case.cells) and Case(case.cells) in timings
    }


def advise(model, args):
    rows, run = [], (args.draws, args.warmup, args.tuning == "shared")
    for cells in PROJECTED_CELLS:
        for cores in sorted({args.cores, 4, 16, 64, 256, 1024, MOST_RANKS}):
            if case := model.advise(cells, cores, *run):
                rows.append(asdict(case) | {"cores": cores, "seconds": model.run_seconds(case, *run)})
    return rows


def print_projection(advice, limits, args):
    print(f"\nPROJECTION from runs on up to {args.cores} cores and {args.cells[-1]}^3 voxels.")
    print(
        f"It assumes nodes of {args.node_cores} cores with {args.core_memory:g} GB each, and a network of "
        f"{args.bandwidth:g} GB/s and {args.latency:g} microseconds. The disk takes {args.disk:g} GB/s, and "
        f"{args.rank_disk:g} from one rank."
    )
    print(f"Fastest chains x ranks x threads, and minutes for {args.draws} Gibbs draws with {args.tuning} tuning:")
    print(f"{'cores':>6}", *(f"{f'{cells}^3':>22}" for cells in PROJECTED_CELLS))
    cell = "{chains} x {slabs} x {threads} {0:7.1f}"
    table = {
        (row["cores"], row["cells"]): cell.format(row["seconds"] / 60, **row)
        + (" *" if row["slabs"] > limits[row["cells"]] else "  ")
        for row in advice
    }
    for cores in sorted({cores for cores, _ in table}):
        print(f"{cores:6}", *(f"{table.get((cores, cells), 'does not fit'):>22}" for cells in PROJECTED_CELLS))
    print("* More slabs than pay: ask for fewer cores, or for more draws.")
    print(f"Slabs stop paying (a core gives under {WORTHWHILE:.0%} of its draws) beyond these ranks per chain:")
    print(" " * 6, *(f"{limits[cells]:22}" for cells in PROJECTED_CELLS))


def main():
    args = parse_arguments()
    cases = plan(args.cells, args.cores, args.most_threads)
    timings = sweep(sorted({case for series in cases.values() for case in series}), args)
    gains = speed_ups(timings)
    print("\nMeasured draws per second, relative to one chain on one core:")
    print(*(f"  {case:28} {gain:6.2f}" for case, gain in gains.items()), sep="\n")

    cluster = Cluster(
        args.node_cores,
        args.core_memory * 1e9,
        args.bandwidth * 1e9,
        args.latency * 1e-6,
        args.disk * 1e9,
        args.rank_disk * 1e9,
    )
    model = fit(list(timings.values()), cluster)
    errors = {str(case): model.per_fft(case) * each.ffts / each.step - 1 for case, each in timings.items()}
    print(f"The cost model is within {max(map(abs, errors.values())):.0%} of every measured step.")
    advice, limits = advise(model, args), {cells: model.most_slabs(cells) for cells in PROJECTED_CELLS}
    print_projection(advice, limits, args)

    measured = {"timings": [asdict(timing) for timing in timings.values()], "speed_ups": gains}
    projection = {"model": asdict(model), "relative_errors": errors, "most_slabs": limits, "advice": advice}
    write_result("scaling", {"settings": vars(args), "measured": measured, "projection": projection})
    plot_measured({name: [timings[case] for case in series if case in timings] for name, series in cases.items()})
    plot_projection(model, timings.values(), advice)


if __name__ == "__main__":
    main()
