# This extension has C functions only: see linalg.pxd.
