"""What cosmology predicts: distances, growth and linear spectra."""
