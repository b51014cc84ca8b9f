import torch

HAS_AN_OLD_COMPILER = torch.__version__ < "2.14"
