"""Data-parallel training: ``torchrun --nproc-per-node 2 examples/distributed.py``."""

import torch
from torch import Tensor, distributed, nn

import torch_newtonopt as no

distributed.init_process_group("gloo")
rank, ranks = distributed.get_rank(), distributed.get_world_size()

torch.manual_seed(0)
everything = torch.linspace(-1, 1, 120, dtype=torch.float64).unsqueeze(1)
x = everything[rank::ranks]
network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).double()
# The wrapper is detected. Without one, call optimizer.distribute().
model = nn.parallel.DistributedDataParallel(network)
optimizer = no.Shamanskii(model.parameters(), max_iter=300, target_loss=1e-8)


def closure() -> Tensor:
    optimizer.zero_grad()
    loss = nn.functional.mse_loss(model(x), (3 * x).sin())
    loss.backward()
    return loss


optimizer.step(closure)
if rank == 0:
    print(optimizer.result)
    print(f"largest error: {(network(everything) - (3 * everything).sin()).abs().max().item():.1e}")
distributed.destroy_process_group()
