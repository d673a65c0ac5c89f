"""The experiments of Jasche et al. (2010), repeated. docs/validation.md discusses the results."""
