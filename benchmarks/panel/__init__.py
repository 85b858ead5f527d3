"""The cheap panel on which the defaults of calibration are chosen."""
