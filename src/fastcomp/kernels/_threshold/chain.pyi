# This extension has C functions only: see chain.pxd.
