"""How often does each optimizer train a 2-2-1 network on XOR, and at what cost?"""

import torch
from torch import nn

import torch_newtonopt as no

inputs = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]], dtype=torch.float64)
targets = inputs.sum(1, keepdim=True) % 2
model = nn.Sequential(nn.Linear(2, 2), nn.Sigmoid(), nn.Linear(2, 1), nn.Sigmoid()).double()

studies = [
    no.multistart(
        model,
        500,
        method,
        loss=nn.MSELoss(reduction="sum"),
        data=(inputs, targets),
        init=(-1, 1),
        target_loss=0.04,
        max_iter=100,
    )
    for method in (no.LBFGS, no.SDAS, no.TruncatedNewton)
]
table = no.compare(*studies)
print(table)
print(table.paired_test("LBFGS", "SDAS"))
print("at a loss of 0.3:", studies[0].at_target(0.3).cost)
print(studies[0].summary())

studies[1].load_best(model)
print(f"largest error: {(model(inputs) - targets).abs().max().item():.1e}")
