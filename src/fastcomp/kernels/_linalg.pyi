# This extension has C functions only: see _linalg.pxd.
