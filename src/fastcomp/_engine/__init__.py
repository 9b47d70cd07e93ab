"""The interface that the compiled and the NumPy backends share."""
