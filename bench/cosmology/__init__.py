"""The smooth prior, theories and the band likelihood. docs/cosmology.md has the commands and the figures."""
