"""The back end for NVIDIA GPUs: the reference's array code on CuPy, with a few fused kernels."""
