# This extension has C functions only: see bounds.pxd.
