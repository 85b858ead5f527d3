"""Import paths that users' pickles name. The code is in `qadmm.runtime`."""
