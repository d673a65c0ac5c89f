"""The optimal quadratic estimator of the multipoles.

The data's covariance C = 1 + Σ c_t Q_t is linear in the band powers c. With x = C⁻¹d at a fiducial spectrum,

    c = c_fiducial + F⁻¹ (½ xᵀQx − ½ tr C⁻¹Q),    F_tu = ½ tr(C⁻¹Q_t C⁻¹Q_u).

`terms` defines Q, `fiducial` C, and `probes` finds the traces. `estimator` joins them.
"""
