# This extension has C functions only: see _grid.pxd.
