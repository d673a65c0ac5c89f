"""What there is to tell the user about a tracer."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, SupportsInt


@dataclass
class TracerLog:
    """`figures` end up in the archive as JSON; `dropped` counts galaxies by reason."""

    name: str
    figures: dict[str, Any]
    dropped: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def drop(self, reason: str, number: SupportsInt) -> None:
        if int(number):
            self.dropped[reason] = self.dropped.get(reason, 0) + int(number)

    def warn(self, text: str) -> None:
        self.warnings.append(f"catalogue {self.name}: {text}")

    def as_dict(self) -> dict[str, Any]:
        figures = {"name": self.name, **self.figures}
        if "rows" in figures:
            figures |= {"galaxies": figures["rows"] - sum(self.dropped.values()), "dropped": self.dropped}
        near, far = figures.get("distances", (0, 0))
        if volume := figures.get("area", 0) * math.radians(1) ** 2 * (far**3 - near**3) / 3:
            # Unlike `mean_density`, which holds where the response is 1, this does not depend on the selection's form.
            figures["counted_density"] = figures["galaxies"] / volume
        return figures

    def lines(self) -> list[str]:
        figures = self.as_dict()
        if "rows" in figures:
            lines = [f"{figures['galaxies']:,} galaxies kept of {figures['rows']:,} rows in {figures['file']}"]
        else:
            lines = [f"the ready grid {figures['file']}"]
        for reason, number in self.dropped.items():
            lines.append(f"dropped {number:,} ({number / figures['rows']:.2%}): {reason}")
        lines += figures.get("notes", [])
        parts = "randoms", "mask", "selection", "population"
        lines += [f"{part}: {figures[part]}" for part in parts if part in figures]
        if "weight_noise" in figures:
            noise = f"multiply the shot noise by {figures['weight_noise']:.3f}"
            lines.append(f"the weights sum to {figures['weight_sum']:,.7g}, and {noise}")
        if figures.get("radial_step"):
            lines.append(f"radial modes are marginalised, with knots {figures['radial_step']:.3g} Mpc/h apart")
        if "mean_density" in figures:
            origin = "to be sampled" if figures["sample_density"] else "given"
            density = f"mean density {figures['mean_density']:.4g} (h/Mpc)^3 where the response is 1, {origin}"
            lines.append(f"{'about ' * figures.get('estimated', False)}{figures['voxels']:,} voxels; {density}")
        return [f"catalogue {self.name}: {lines[0]}", *(f"  {line}" for line in lines[1:])]


def span(low: Iterable[float], high: Iterable[float]) -> str:
    return ", ".join(f"{name} {start:.5g} to {end:.5g}" for name, start, end in zip("xyz", low, high, strict=True))
