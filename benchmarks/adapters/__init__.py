"""One file for each program that is timed.

A Python adapter has a function for each kind of work. It takes a data frame, builds and fits the
model, and returns the answers that are compared. An R adapter defines `fit` in the same way.
"""
