"""Saving fits and posteriors as netCDF files, which hold values and never code."""

from bayes_nbgam.storage.results import load, save

__all__ = ["load", "save"]
