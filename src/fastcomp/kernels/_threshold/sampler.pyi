# This extension has C functions only: see sampler.pxd.
