"""The layout of a projected survey in HDF5.

    attributes           format_version, planes, voxel_window, foregrounds, summary (the last two are JSON)
    reference/ no_wiggle/ scale_bias/      k, power
    sub_voxel/spectrum/* sub_voxel/edges/*  k, power
    prior_shells/        k, sigma, n_modes
    truth/               see `truth.py`
    tracers/0/ ...       attributes: name, mean_count, bias, sample_density, sample_bias, templates (JSON),
                         radial_step*, region_count*
        voxels, counts, response, variance, template_0 ..., regions*      over the observed voxels, ascending
        first            where the voxels of each plane start, and after the last plane their number
        overview/        r, selection, galaxies, expected; lon, lat, mask
        selection_slope/ r, slope*

What has a star may be absent. Every dataset has dimension scales, so that netCDF readers open the archive that holds
a copy of this group.
"""

FORMAT_VERSION = 1
