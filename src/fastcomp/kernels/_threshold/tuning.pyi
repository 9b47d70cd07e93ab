# This extension has C functions only: see tuning.pxd.
