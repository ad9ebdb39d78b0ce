"""Governing equations and Koopman spectra from sampled time series."""

from koopnet.errors import KoopnetError, KoopnetWarning
