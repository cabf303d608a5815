import matplotlib
import torch

matplotlib.use("Agg")
torch.set_num_threads(1)  # the problems are small, and the tests run in several processes
