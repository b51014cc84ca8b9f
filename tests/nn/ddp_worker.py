"""One of two processes: saves the gradient that DistributedDataParallel agrees on."""

import sys

import torch
from torch import distributed

from tests.nn.models import FramesAsChannels, clips, gradients

if __name__ == "__main__":
    distributed.init_process_group("gloo")
    torch.manual_seed(0)
    model, batch = FramesAsChannels().double(), clips(4, torch.float64)
    half = batch.chunk(2)[distributed.get_rank()]
    result = gradients(torch.nn.parallel.DistributedDataParallel(model), half)
    if distributed.get_rank() == 0:
        torch.save(result, sys.argv[1])
    distributed.barrier()
    distributed.destroy_process_group()
