"""Realised error rates on real samples that the calibration has not seen."""
