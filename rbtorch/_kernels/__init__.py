"""Batched complex matrix routines and their derivatives.

Decompositions take shape ``(*batch, p, q, m, n)``. The ``p * q`` matrices of one batch item are
the blocks of one block diagonal matrix, so they share one rank cut-off.
"""
