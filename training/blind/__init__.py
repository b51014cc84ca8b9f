"""The recipe for the blind filter's weights."""
