"""The projection in the order of its stages: `catalogues`, `grid`, `fiducial`, `finish` and `write`."""
