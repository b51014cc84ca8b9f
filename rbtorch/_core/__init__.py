"""The parts of RBTensor: its halves, its printing, and the torch functions that take it."""
