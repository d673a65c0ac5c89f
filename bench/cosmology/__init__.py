"""The smooth prior, theories and the band likelihood. docs/validation.md has the figures."""
