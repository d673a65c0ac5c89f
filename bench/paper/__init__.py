"""The experiments of Jasche et al. (2010), repeated. docs/paper.md discusses the results."""
