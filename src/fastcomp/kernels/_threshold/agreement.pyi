# This extension has C functions only: see agreement.pxd.
