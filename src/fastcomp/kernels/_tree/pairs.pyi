# This extension has C functions only: see grid.pxd.
