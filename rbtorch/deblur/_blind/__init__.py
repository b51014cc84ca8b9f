"""Blind deblurring: track the motion, infer the blur, solve least squares, and combine."""
