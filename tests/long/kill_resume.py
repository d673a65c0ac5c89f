"""SIGKILL a run again and again, resume it each time, and compare it with an undisturbed one, bit for bit."""

import argparse
import tempfile
from pathlib import Path

from support.kills import kill_and_resume
from support.problems import write_problem
from support.record import write_result

LAYOUTS = {"two chains": 1, "two slabs": 2}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="for each layout")
    parser.add_argument("--method", default="collapsed", choices=("collapsed", "gibbs"))
    args = parser.parse_args()
    figures = {}
    for name, slabs in LAYOUTS.items():
        with tempfile.TemporaryDirectory() as folder:
            config = write_problem(
                Path(folder),
                cells=(13, 12, 10),
                catalog={"mean_density": None},
                spectrum={"edges": None},
                sampler={"method": args.method, "ranks_per_chain": slabs, "warmup": 50, "steps": 50},
                output={"checkpoint_seconds": 0, "field_every": 3},
            )
            figures[name] = dict(kill_and_resume(config, ranks=2, kills=args.kills, seed=slabs))
        print(name, figures[name], flush=True)
    write_result(f"kill_resume_{args.method}", {"identical": True, **figures})


if __name__ == "__main__":
    main()
