"""The multipoles of `ares-hpc measure`, against mocks, an N-body box, jax-power and Triumvirate."""
