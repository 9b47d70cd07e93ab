# This extension has C functions only: see least_squares.pxd.
