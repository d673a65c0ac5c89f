"""The flow over the density."""

import numpy as np
from matplotlib import colors

from ares_hpc.analysis.report import style
from ares_hpc.analysis.report.subject import NotApplicable, NothingToShow, Plot, Subject
from ares_hpc.analysis.report.survey import middle
from ares_hpc.analysis.velocities.cubes import AXES, Maps
from ares_hpc.analysis.velocities.field import VelocityField
from ares_hpc.errors import AresError

_MOST_SAMPLES = 40
_MOST_VOXELS = 256**3
_PIXELS, _ARROWS_EVERY = 203, 7


def flow(subject: Subject) -> Plot:
    results, box = subject.whole, subject.results.box
    if len(results.fields) < 2 or results.run.periodic or box.size > _MOST_VOXELS:
        raise NotApplicable("It needs a survey of up to 256³ voxels, with field samples.")
    if results.run.distorted:
        raise NotApplicable("The run took redshifts for distances, so its field gives wrong velocities.")
    subject.require_draws()
    try:
        field = VelocityField(results, most_samples=_MOST_SAMPLES)
    except AresError as refusal:
        raise NothingToShow(f"{refusal}.") from None
    centre = np.array(middle(subject) if subject.through is None else subject.through, float)
    local = subject.through is None and np.linalg.norm(centre) < min(box.length) / 8
    axes, prefix = (AXES["supergalactic"], "SG") if local else (AXES["equatorial"], "")
    if local:
        origin, x, y = np.zeros(3), *np.tile(np.linspace(-0.5, 0.5, _PIXELS) * min(box.length), (2, 1))
    else:
        origin = centre * [0, 0, 1]
        x, y = (box.corner[axis] + (np.arange(_PIXELS) + 0.5) * box.length[axis] / _PIXELS for axis in (0, 1))
    mean, error, inside = Maps(field, axes).at(origin + x[None, :, None] * axes[0] + y[:, None, None] * axes[1])
    mean[:, ~inside] = error[:, ~inside] = np.nan

    figure, ((left, right),) = style.panels(1, 2, 4.2, sharey=True)
    extent, reach = (x[0], x[-1], y[0], y[-1]), float(np.nanquantile(np.abs(mean[0]), 0.998)) or 1.0
    image = left.imshow(mean[0], "RdBu_r", colors.CenteredNorm(0, reach), extent=extent)
    style.colour_bar(image, left, "posterior mean of δ")
    some = slice(_ARROWS_EVERY // 2, None, _ARROWS_EVERY)
    key = max(float(f"{np.nanquantile(np.hypot(mean[1], mean[2]), 0.9):.1g}"), 1.0)
    arrows = left.quiver(x[some], y[some], *mean[1:3, some, some], color=style.INK, scale=22 * key, width=0.003)
    left.quiverkey(arrows, 0.95, 1.03, key, f"{key:g} km/s", labelpos="W")
    image = right.imshow(np.sqrt(np.mean(error[1:] ** 2, axis=0)), "cividis", extent=extent)
    style.colour_bar(image, right, "error of a component  [km/s]")
    for panel in (left, right):
        panel.set_xlabel(f"{prefix}X  [Mpc/$h$]")
    left.set_ylabel(f"{prefix}Y  [Mpc/$h$]")

    plane = "the supergalactic plane" if local else f"the plane z = {origin[2]:.4g} Mpc/h"
    caption = (
        f"The mean velocity over the mean density in {plane}, from {len(field)} field samples, with fσ8 = "
        f"{field.f_sigma8:.2f} from {field.amplitude.source}. The error includes small-scale motions and the flow from "
        "outside the box."
    )
    return Plot(figure, caption)
