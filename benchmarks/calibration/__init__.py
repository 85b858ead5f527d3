"""`qadmm.calibrate` against rounding, GPTQ and AutoRound, on four pretrained models."""
