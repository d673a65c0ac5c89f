"""Mock surveys with a known truth: Gaussian grids, and lognormal catalogues (in `lognormal`)."""

from ares_hpc.mock.gaussian import GaussianMock, gaussian_survey, write_gaussian_mock, write_paper_mock

__all__ = ["GaussianMock", "gaussian_survey", "write_gaussian_mock", "write_paper_mock"]
