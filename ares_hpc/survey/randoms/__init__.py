"""Random points as the whole response: their count in each voxel, and a smooth estimate of its mean."""
