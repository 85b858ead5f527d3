"""`qadmm check-device`: runs each of the library's paths on a device, checks it against the CPU, and times it."""
