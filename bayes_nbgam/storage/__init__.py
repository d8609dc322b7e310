"""Fitted models as netCDF files, which hold values and never code."""
