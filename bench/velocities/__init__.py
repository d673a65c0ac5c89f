"""Peculiar velocities and flow fits, judged on Gaussian mocks, in an N-body box, and on real distances."""
