"""What `qadmm quantize` runs."""
