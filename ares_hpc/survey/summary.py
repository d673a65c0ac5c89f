"""What the user is told of a survey, which its archive keeps."""

from collections.abc import Sequence
from typing import Any

from ares_hpc.config.catalog import CatalogSettings
from ares_hpc.survey.data import Foreground
from ares_hpc.survey.fiducial import mean_count
from ares_hpc.survey.geometry import radial_step
from ares_hpc.survey.gridding.inputs import Inputs
from ares_hpc.survey.gridding.log import TracerLog

SLIVERS = "in voxels of negligible response"
_NOTABLE_LOSS, _SUSPECT_RATIO = 0.01, 1.5


def record(inputs: Inputs, settings: CatalogSettings, log: TracerLog, voxels: int, best: float, lost: int = 0) -> None:
    """Enter a tracer's size, the λ that its counts suggest, and the galaxies that were lost with their voxels."""
    if lost and (share := lost / log.as_dict()["galaxies"]) > _NOTABLE_LOSS:
        cause = "The randoms do not cover them" if settings.randoms else "The selection does not fit their distances"
        log.warn(
            f"{share:.1%} of the galaxies lie {SLIVERS}, and are dropped. {cause}, "
            "or the survey's edges leave many voxels nearly empty, which finer voxels would cure"
        )
    log.drop(SLIVERS, lost)
    density, found = (count / inputs.box.voxel_volume for count in (mean_count(settings, inputs.box, best), best))
    if not 1 / _SUSPECT_RATIO < found / density < _SUSPECT_RATIO:
        log.warn(
            f"mean_density is {density:.4g}, but the counts suggest {found:.4g}. It is in (h/Mpc)^3, where the "
            "response is 1; a wrong value shows as power on large scales. Leave it out to have it sampled"
        )
    log.figures |= {
        "voxels": voxels,
        "mean_density": settings.mean_density or found,
        "sample_density": settings.mean_density is None,
        "bias": settings.bias,
        "radial_step": radial_step(settings, inputs.grid, inputs.config.box.periodic),
    }


def summarise(inputs: Inputs, logs: Sequence[TracerLog], foregrounds: Sequence[Foreground] = ()) -> dict[str, Any]:
    warnings = [text for log in logs for text in log.warnings]
    if inputs.voxel_window and any(settings.grid for settings in inputs.config.catalogs):
        warnings.append(
            "ready grids and catalogues share one field, so the correction for the voxel's window applies to all. "
            'That is right if the grids hold counts in voxels. If not, set gridding = "supersampled"'
        )
    sigma8 = inputs.reference.sigma8()
    lines = [*(line for log in logs for line in log.lines()), f"reference spectrum: sigma8 = {sigma8:.4g}"]
    for each in foregrounds:
        origin = f", for the template less its mean of {each.pivot:.6g}" if each.pivot else ""
        lines.append(f"foreground {each.name}: coefficient {each.start:.3g}{origin}")
    return {
        "tracers": [log.as_dict() for log in logs],
        "gridding": inputs.config.box.gridding if inputs.has_points else "ready",
        "reference_sigma8": float(sigma8),
        "lines": lines,
        "warnings": warnings,
    }
