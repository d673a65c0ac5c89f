"""The model that a draft recommends."""

from ares_hpc.inputs.draft.section import Section


def recommend(sections: dict[str, Section], periodic: bool) -> None:
    """Add the recommended settings to the sections of a draft, by name. A `periodic` box has no observer."""
    sections["sampler"] = Section()
    sections["sampler"].set("steps", 1000, "Draws of each chain. `ares-hpc summary` says whether they were enough.")
