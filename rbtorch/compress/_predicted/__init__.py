"""Chunks whose frames are predicted along the motion, with the rest kept as tile SVDs."""
