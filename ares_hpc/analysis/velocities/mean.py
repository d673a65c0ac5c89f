"""The posterior mean of the density and of the velocity, at any point."""

import numpy as np

from ares_hpc.analysis.velocities.field import VelocityField

_NEAR = 3.0  # Mpc/h. The shift fades within this of the observer, where it has no direction.


class Mean:
    """From the means over the samples of the density, of β times it, and of the external flow.

    Linear redshift distortions change the contrast of a structure, but leave it where the large-scale flow has carried
    it in redshift. So a structure at the true distance r lies in the map at r + (1 + z) v / H, where v is that flow's
    radial velocity, `carrier`.
    """

    def __init__(self, field: VelocityField, density: np.ndarray, moving: np.ndarray, external: np.ndarray) -> None:
        self.field, self.external, grid = field, external, field.grid
        modes = grid.modes(density, spline=True)
        self._smooth_density, self._density = grid.cube(modes * grid.gain), grid.cube(modes)
        modes = grid.modes(moving, spline=True)
        self._velocity = grid.velocity(modes)
        self._carrier = grid.velocity(grid.smoothed(modes, field.carrier_scale)) if field.carried else None
        run = field.results.run
        all_sampled = len(run.biases) and np.isnan(run.biases).all()
        self._bias = field.results.samples("bias").mean[0] if all_sampled else run.fixed_bias

    def carrier(
        self, direction: np.ndarray, distance: np.ndarray, beta: float = 1.0, external: np.ndarray | None = None
    ) -> np.ndarray:
        """The radial velocity that has displaced the map. A fit gives its own factor `beta` and `external` flow."""
        if self._carrier is None:
            return np.zeros_like(distance)
        grid = self.field.grid
        inner = grid.radial(self._carrier, grid.places(direction * distance[..., None]), direction)
        return beta * self.field.evolution(distance) * inner + direction @ (
            self.external if external is None else external
        )

    def places(self, direction: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Where the map has what is at these true positions."""
        z = self.field.cosmology.redshift(distance)
        shift = self.carrier(direction, distance) * (1 + z) / self.field.cosmology.hubble(z)
        shift *= -np.expm1(-distance / _NEAR)
        return self.field.grid.places(direction * (distance + shift)[..., None])

    def density(self, places: np.ndarray) -> np.ndarray:
        return self.field.grid.read(self._density, places)

    def smooth_contrast(self, places: np.ndarray) -> np.ndarray:
        """Of the galaxies, on the scales that the velocities have."""
        return self._bias * self.field.grid.read(self._smooth_density, places)

    def velocity(self, places: np.ndarray) -> np.ndarray:
        """(..., 3) in equatorial axes, without the external flow or the evolution."""
        return np.stack([self.field.grid.read(spline, places) for spline in self._velocity], axis=-1)


def crowding(contrast: np.ndarray) -> np.ndarray:
    """The density over its mean: 1 + δ, but bent to stay positive in a Gaussian field's voids."""
    return (1 + contrast + np.hypot(1 + contrast, 0.5)) / 2
