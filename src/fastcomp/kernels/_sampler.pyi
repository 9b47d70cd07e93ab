# This extension has C functions only: see _sampler.pxd.
