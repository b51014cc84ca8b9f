"""Recovery of damaged video by singular value thresholding: completion and robust PCA.

Each function takes batches, computes on its input's device, and gives no gradients.
"""

from rbtorch.recover._completion import Completion, complete, complete_stream
from rbtorch.recover._robust_pca import RobustPCA, robust_pca
from rbtorch.recover._separation import Separation, separate, separate_stream

__all__ = [
    "Completion",
    "RobustPCA",
    "Separation",
    "complete",
    "complete_stream",
    "robust_pca",
    "separate",
    "separate_stream",
]
