"""Bytes in, one table of spectra out."""
