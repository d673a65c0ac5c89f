"""Validate a config and its inputs, and say what the run will need.

It writes nothing and never starts MPI, so it is safe on a login node and beside a live run.
"""

import argparse
from pathlib import Path

from ares_hpc.cli.options import add_overrides, count, positive


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the TOML file")
    add_overrides(parser)
    job = parser.add_argument_group("the job to suggest a layout for (default: this machine)")
    job.add_argument("--cores", type=count, metavar="N", help="its cores, over all nodes")
    job.add_argument("--node-cores", type=count, metavar="N", help="the cores of one node")
    job.add_argument("--node-memory", type=positive, metavar="GB", help="the memory of one node")
    job.add_argument("--node-gpus", type=count, metavar="N", help='the GPUs of one node, for sampler.backend = "cuda"')
    job.add_argument("--gpu-memory", type=positive, metavar="GB", help="the memory of one GPU")


def execute(args: argparse.Namespace) -> int:
    from ares_hpc.run.check.box_advice import load_with_advice
    from ares_hpc.run.check.preview import Hardware, preview

    node_memory, gpu_memory = (size and size * 1e9 for size in (args.node_memory, args.gpu_memory))
    hardware = Hardware(args.cores, args.node_cores, node_memory, args.node_gpus, gpu_memory)
    for line in preview(load_with_advice(args.config, args.set), hardware):
        print(line, flush=True)
    print(f"{args.config} and its inputs are valid.")
    return 0
