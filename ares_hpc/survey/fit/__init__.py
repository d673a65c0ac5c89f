"""Whether a tracer's galaxies follow its response, by distance, by sky patch and by both."""

from ares_hpc.survey.fit.finding import Finding, check_response, examine
from ares_hpc.survey.fit.points import Points, VoxelSums, mask_points

__all__ = ["Finding", "Points", "VoxelSums", "check_response", "examine", "mask_points"]
