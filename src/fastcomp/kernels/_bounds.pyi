# This extension has C functions only: see _bounds.pxd.
