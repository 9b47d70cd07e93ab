# This extension has C functions only: see _agreement.pxd.
