"""The tuned back end: compiled loops and pruned SIMD transforms. Only this part of `mesh` imports llvmlite."""
