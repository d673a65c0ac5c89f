"""SIGKILL a run again and again, resume it each time, and compare it with an undisturbed one, bit for bit."""

import argparse
import tempfile
from pathlib import Path

from support.kills import kill_and_resume
from support.problems import write_problem
from support.record import write_result

LAYOUTS = {
    "two chains": {"ranks_per_chain": 1, "warmup": 50},
    "two slabs": {"ranks_per_chain": 2, "warmup": 50},
}
SHARED = {
    "shared turns on two slabs": {"ranks_per_chain": 2, "chains": 2, "tuning": "shared", "warmup": 21, "steps": 21},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="for each layout")
    parser.add_argument("--method", default="collapsed", choices=("collapsed", "gibbs"))
    parser.add_argument("--shared", action="store_true", help="kill chains that share their warm-up")
    args = parser.parse_args()
    figures = {}
    for name, keys in (SHARED if args.shared else LAYOUTS).items():
        with tempfile.TemporaryDirectory() as folder:
            config = write_problem(
                Path(folder),
                cells=(13, 12, 10),
                catalog={"mean_density": None},
                spectrum={"edges": None},
                sampler={"method": args.method, "steps": 50} | keys,
                output={"checkpoint_seconds": 0, "field_every": 3},
            )
            figures[name] = dict(kill_and_resume(config, ranks=2, kills=args.kills, seed=keys["ranks_per_chain"]))
        print(name, figures[name], flush=True)
    write_result(f"kill_resume_{args.method}{'_shared' * args.shared}", {"identical": True, **figures})


if __name__ == "__main__":
    main()
