"""The model that a draft recommends."""

from ares_hpc.inputs.draft.section import Section

LIGHT_CONE = 0.15
"""The span in redshift over which growth changes enough to be modelled."""


def recommend(sections: dict[str, Section], catalogs: list[Section]) -> None:
    """Add the recommended settings to the `sections` of a draft, which go by name."""
    spectrum = sections.setdefault("spectrum", Section())
    spectrum.set("prior", "smooth", "Neighbouring bins are expected to depart from the reference alike.")
    if all(_has_redshifts(catalog) for catalog in catalogs):
        sections["redshift_space"] = _redshift_space([z for catalog in catalogs for z in catalog.keys["z_range"]])
    sampler = sections["sampler"] = Section()
    sampler.set("steps", 1000, "Draws of each chain. `ares-hpc summary` says whether they were enough.")
    sampler.remark(
        "tuning", 'With 8 chains or more, tuning = "shared" and target_ess = 400 give a trusted answer soonest.'
    )
    output = sections["output"] = Section()
    output.remark("field_every", "`ares-hpc velocities` needs samples of the field:")
    output.remark("field_every", "field_every = 10")


def _has_redshifts(catalog: Section) -> bool:
    columns = catalog.keys["columns"]
    return "cz" in columns or ("z" in columns and "x" not in columns)


def _redshift_space(redshifts: list[float]) -> Section:
    section = Section()
    remark = (
        "Redshifts include the galaxies' motions. One growth rate holds below k_max (h/Mpc). Remove this section to "
        "take redshifts for distances."
    )
    section.set("growth_rate", "sample", remark)
    section.set("k_max", 0.1)
    if max(redshifts) - min(redshifts) > LIGHT_CONE:
        section.set("light_cone", True, "Structure grows over this range of redshifts.")
    return section
