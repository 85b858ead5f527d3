"""Runs a model so that calibration sees what each weight multiplies, and can put other values in its place."""
