"""Running chains, from the outside in.

`launch` is one invocation. It asks `resume` what is there, has `preparation` make a sampler and `recovery` check the
chains' files, and then holds `rounds`, each of which ends at one of the `meetings`, at a check of the `targets`, or at
the last step. Within a round every group takes `turns` at its chains, and rank 0's `collector` fills the archive.
"""
