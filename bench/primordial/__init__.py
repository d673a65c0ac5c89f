"""f_NL on mocks like DESI's quasars, and its calibration."""
