"""Where training runs: one process, or one of several under torchrun."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
import torch.distributed


@dataclass(frozen=True)
class Worker:
    device: torch.device
    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Only the first worker reports and writes."""
        return self.rank == 0


@contextmanager
def start_worker(threads: int | None = None) -> Iterator[Worker]:
    """Take a GPU if there is one, and join torchrun's process group if there is one."""
    if threads:
        torch.set_num_threads(threads)
    torch.set_flush_denormal(True)  # softmax tails make denormals, which slow a CPU many times over
    gpu = torch.cuda.is_available()
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0"))) if gpu else torch.device("cpu")
    distributed = int(os.environ.get("WORLD_SIZE", "1")) > 1
    if gpu:
        torch.cuda.set_device(device)
    try:
        if distributed:
            warnings.filterwarnings("ignore", "Grad strides do not match")  # only on axes of length 1
            torch.distributed.init_process_group("nccl" if gpu else "gloo")
            yield Worker(device, torch.distributed.get_rank(), torch.distributed.get_world_size())
        else:
            yield Worker(device)
    finally:
        torch.set_flush_denormal(False)
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
