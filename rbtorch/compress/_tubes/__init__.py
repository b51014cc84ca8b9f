"""Decoding the tiles chunks of version 1, whose tubes run straight through time."""
