"""The box, its slabs, and all work on voxels and modes: the one owner of layout and reductions.

The modules here are the interface. They leave the arithmetic to a `backend.Backend`, from `cpu/` or `reference/`.
"""
