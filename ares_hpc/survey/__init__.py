"""From the inputs to counts and a response on the voxels of a box."""
