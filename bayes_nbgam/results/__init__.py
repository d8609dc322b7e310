"""Fits and posteriors, and the tables computed from them."""
