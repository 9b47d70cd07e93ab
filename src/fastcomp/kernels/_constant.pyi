# This extension has C functions only: see _constant.pxd.
