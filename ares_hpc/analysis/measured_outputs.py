"""A measurement as text and as a figure."""

from pathlib import Path

import numpy as np

from ares_hpc.analysis.measurement import ELLS, Measurement
from ares_hpc.atomic import replacing


def describe(measurement: Measurement) -> list[str]:
    """A few lines on each spectrum."""
    sets, (low, high) = len(measurement.data), measurement.k_edges[[0, -1], [0, 1]]
    lines = [f"P0, P2 and P4 of {sets:,} data set{'s' * (sets > 1)}, in {len(measurement.k)} bins"]
    lines[0] += f" from k = {low:.3g} to {high:.3g} h/Mpc"
    for own in map(measurement.select, measurement.spectra):
        line = f"  {own.spectra[0]}: effective redshift {own.effective_redshift:.4g}"
        line += f", shot noise {own.shot_noise.mean():.5g} (Mpc/h)^3"
        if sets > 1:
            residuals = (own.poles - own.mean).reshape(sets, -1).T
            chi2 = np.sum(residuals * np.linalg.solve(own.covariance, residuals)) / (
                freedom := (sets - 1) * own.mean.size
            )
            line += f"; chi^2 about the mean is {chi2:.3f} +- {(2 / freedom) ** 0.5:.3f} per degree of freedom"
        lines.append(line)
    return lines


def text_tables(measurement: Measurement) -> dict[str, tuple[np.ndarray, str]]:
    """The rows and the header of each table, by the ending of its file's name."""
    m, order = measurement, f"Spectra: {', '.join(measurement.spectra)}."
    places = np.indices((len(m.data), len(m.spectra), len(m.k))).reshape(3, -1)
    errors = np.array([m.select(name).errors for name in m.spectra])
    sets, spectra, bins = places
    rows = [sets, spectra, m.k[bins], *m.k_edges[bins].T, *m.all_poles[sets, spectra, :, bins].T]
    rows += [*errors[spectra, :, bins].T, m.all_shot_noise[sets, spectra], m.all_effective_redshift[spectra]]
    columns = "data_set spectrum k k_low k_high P0 P2 P4 P0_error P2_error P4_error shot_noise effective_redshift"
    about = f"Measured multipoles without window or shot noise. k is in h/Mpc, and P in (Mpc/h)^3. {order}"
    weights = m.all_weights.reshape(-1, len(ELLS) * len(m.k_theory))
    return {
        "": (np.column_stack(rows), f"{about}\n{columns}"),
        "_covariance": (m.all_covariance, f"Of one data set, in the order (spectrum, ell, bin). {order}"),
        "_weights": (
            np.column_stack([np.repeat(ELLS, len(m.k_theory)), np.tile(m.k_theory, len(ELLS)), weights.T]),
            f"The weight of a theory's multipole at k in each (spectrum, ell, bin). {order}\nell k weights...",
        ),
    }


def write_text(path: Path, rows: np.ndarray, header: str) -> None:
    with replacing(path) as temporary:
        np.savetxt(temporary, rows, "%.10g", header=header, encoding="utf-8")


def write_figure(measurement: Measurement, path: Path) -> Path:
    """For each spectrum, the data sets' mean, and their scatter over the stated error."""
    from ares_hpc.analysis.report import style

    sets, k = len(measurement.data), measurement.k
    with style.house_style():
        figure, grid = style.panels(len(measurement.spectra), 2, 0.4 + 3 * len(measurement.spectra))
        for own, (left, right) in zip(map(measurement.select, measurement.spectra), grid, strict=True):
            for row, colour in enumerate((style.BLUE, style.ORANGE, style.GREEN)):
                mean, error, label = own.mean[row], own.errors[row], f"$P_{ELLS[row]}$"
                left.fill_between(k, k * (mean - error), k * (mean + error), color=colour, alpha=0.2, linewidth=0)
                left.errorbar(k, k * mean, k * own.scatter[row], color=colour, label=label, **style.dots(len(k)))
                right.plot(k, own.scatter[row] / error, color=colour, marker="o")
            spread = (2 * (sets - 1)) ** -0.5
            right.axhspan(1 - spread, 1 + spread, color=style.PALE, zorder=0)
            style.guide(right, 1)
            title = f"{style.literal(own.spectra[0])}: mean and scatter of {sets:,}, and the stated error (shaded)"
            left.set(title=title, xlabel=style.K_LABEL, ylabel="$k\\,P_\\ell$  [(Mpc/$h$)²]")
            right.set(title="Scatter over the stated error, and its 68% range (shaded)", xlabel=style.K_LABEL)
            left.legend()
    with replacing(path) as temporary:
        temporary.write_bytes(style.file_of(figure, "png"))
    return path
