"""Timings and studies that compare this library with others. None is part of the package."""
