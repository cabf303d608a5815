"""Classify scikit-learn's digits in the ordinary training loop, with nothing to tune."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_newtonopt as no

torch.manual_seed(0)
pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
images, order = pixels.float().view(-1, 1, 8, 8) / 16, torch.randperm(len(digits))
seen, unseen = order[:1300], order[1300:]
loader = DataLoader(TensorDataset(images[seen], digits[seen]), batch_size=64, shuffle=True)

model = nn.Sequential(
    nn.Conv2d(1, 16, 3, padding=1),
    nn.ReLU(),
    nn.Conv2d(16, 32, 3, stride=2, padding=1),
    nn.ReLU(),
    nn.Flatten(),
    nn.Linear(32 * 4 * 4, 10),
)
optimizer = no.KroneckerAdam(model.parameters())  # where torch.optim.AdamW stood

for epoch in range(1, 9):
    for inputs, labels in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    with torch.no_grad():
        wrong = (model(images[unseen]).argmax(1) != digits[unseen]).float().mean()
    print(f"epoch {epoch}: {wrong:.1%} of the unseen digits are wrong")
