"""Peculiar velocities from a run's field samples, and fits of measured distances to them. See docs/velocities.md."""

from ares_hpc.analysis.velocities.bulk import bulk_flow
from ares_hpc.analysis.velocities.cubes import cubes
from ares_hpc.analysis.velocities.field import VelocityField
from ares_hpc.analysis.velocities.fit import fit_flow
from ares_hpc.analysis.velocities.flow import Flow
from ares_hpc.analysis.velocities.radial import velocities
from ares_hpc.inputs.objects import Objects, read_objects

__all__ = ["Flow", "Objects", "VelocityField", "bulk_flow", "cubes", "fit_flow", "read_objects", "velocities"]
