"""How far the chains of one seed differ between layouts of ranks, and after a resume on another layout."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from support.launch import ares
from support.problems import write_problem
from support.record import write_result
from support.runs import largest_differences, results

# Ranks and ranks per chain of each launch. With two launches, the first does half the draws.
CASES = {
    "2 ranks, 1 per chain": [(2, 1)],
    "2 ranks, 2 per chain": [(2, 2)],
    "3 ranks, 3 per chain": [(3, 3)],
    "4 ranks, 2 per chain": [(4, 2)],
    "saved on 2, resumed on 1": [(2, 2), (1, 1)],
    "saved on 2, resumed on 3": [(2, 2), (3, 3)],
}


def run(config: Path, launches: list[tuple[int, int]], steps: int) -> dict[str, np.ndarray]:
    for index, (ranks, slabs) in enumerate(launches):
        keys = (f"sampler.ranks_per_chain={slabs}", f"sampler.steps={steps * (index + 1) // len(launches)}")
        job = ares(
            "run", config, *(f"--set={key}" for key in keys), *["--overwrite"][index:], ranks=ranks, timeout=3600
        )
        assert job.returncode == 0, job.stderr
    return results(config.with_suffix(".h5"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--warmup", type=int, default=30)
    parser.add_argument("--steps", type=int, default=30)
    parser.add_argument("--most-ranks", type=int, default=4, help="skip the layouts that need more")
    args = parser.parse_args()
    figures: dict[str, dict] = {}
    for method in ("collapsed", "gibbs"):
        with tempfile.TemporaryDirectory() as folder:
            sampler = {"method": method, "chains": 2, "warmup": args.warmup}
            config = write_problem(Path(folder), cells=(13, 12, 10), spectrum={"edges": None}, sampler=sampler)
            expected = run(config, [(1, 1)], args.steps)
            for name, launches in CASES.items():
                if max(launches)[0] <= args.most_ranks:
                    found = largest_differences(run(config, launches, args.steps), expected)
                    kept = {key: found[key] for key in ("posterior/power", "fields/mean")}
                    figures.setdefault(method, {})[name] = kept
                    print(method, name, kept, flush=True)
    write_result("layouts", {"warmup": args.warmup, "steps": args.steps, **figures})


if __name__ == "__main__":
    main()
