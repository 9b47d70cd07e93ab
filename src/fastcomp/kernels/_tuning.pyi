# This extension has C functions only: see _tuning.pxd.
