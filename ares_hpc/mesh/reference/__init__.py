"""The plain back end, in whole-array operations that NumPy and CuPy share. Tests hold the tuned one to it."""
