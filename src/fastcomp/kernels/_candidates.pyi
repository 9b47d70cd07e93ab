# This extension has C functions only: see _candidates.pxd.
