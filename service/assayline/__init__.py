"""Compliance decisions with known error rates from in-line near-infrared spectra."""
