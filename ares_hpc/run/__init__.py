"""Running chains, from the outside in.

`launch` runs on MPI ranks and keeps a run in files, and `sample` runs in one process and keeps it in memory. Both hand
a sampler from `building` and a `storage` to `rounds`, in which each group of ranks runs the `chain_loop` until the next
pooling of warm-up or check of the `targets`. For `launch`, `resume` says what is there, `preparation` and `recovery`
make it ready, and rank 0's `collector` fills the archive.
"""
