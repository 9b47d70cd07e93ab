# This extension has C functions only: see candidates.pxd.
