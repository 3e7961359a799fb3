"""Multivariate meta-regression: the second stage of a two-stage study."""
