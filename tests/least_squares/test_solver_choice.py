"""The rules that pick a solver, the form of its Jacobian, and its number of principal columns."""

from types import SimpleNamespace

import pytest
import torch

from torch_newtonopt._least_squares.assembly import Storage
from torch_newtonopt._least_squares.jacobians.routes import ByRows
from torch_newtonopt._least_squares.linearization import LossTerm, Terms
from torch_newtonopt._least_squares.model import Request
from torch_newtonopt._least_squares.solvers.base import SolverState
from torch_newtonopt._least_squares.solvers.basis import rotation_work
from torch_newtonopt._least_squares.solvers.bounded import step_within
from torch_newtonopt._least_squares.solvers.choice import Size
from torch_newtonopt._least_squares.solvers.direct import Normal
from torch_newtonopt._least_squares.solvers.principal import next_block_size


@pytest.mark.parametrize(
    ("m", "n", "needs_double", "storage"),
    [
        (1000, 100, False, Storage.DENSE),
        (100_000, 100, False, Storage.FACTORS),  # exact, but J is far larger than JᵀJ
        (20, 300_000, False, Storage.DENSE),  # the dual form is J itself
        (5000, 5000, False, Storage.FLOAT32_FACTORS),
        (5000, 5000, True, Storage.FACTORS),
    ],
)
def test_the_jacobian_is_kept_in_the_form_that_its_solver_wants(m, n, needs_double, storage):
    terms = Terms([LossTerm(0, "square", m, None, ByRows([torch.arange(m)], [[]]))])
    request = Request(1.0, 10000, SolverState(needs_double=needs_double))
    assert request.storage(terms, n, batched=False, network=True) is storage


def test_the_block_grows_while_it_gives_too_little_and_costs_less_than_the_products():
    assert next_block_size(100, 0.5, 3, 1e4) > 100
    assert next_block_size(100, 0.9, 3, 1e4) == 100
    assert next_block_size(500, 0.5, 3, 1e4) < 500
    assert next_block_size(500, 0.5, 10, 1e4) > 500


def test_the_block_is_no_larger_than_the_rank():
    assert Size(300, 5000, 10000).wanted(SolverState(800.0)) == 300


def test_a_very_wide_side_of_a_weight_is_not_rotated():
    weight = SimpleNamespace(key=0, index=torch.empty(10, 5000))
    assert rotation_work([weight]) == 10 * 10**3


def test_an_iterative_solver_that_follows_an_exact_one_starts_in_float64():
    ones, state = torch.ones(1, 2), SolverState()
    Normal(torch.eye(2)[None]).factor(ones, ones).advise(state)
    assert state.needs_double


def test_a_variable_is_pinned_at_its_bound_and_the_other_is_solved_for_again():
    system = Normal(torch.tensor([[[2.0, 0.0], [1.0, 2.0]]]))  # the free step is (1, 1)
    zeros, most = torch.zeros(1, 2), torch.tensor([[0.5, 9.0]])
    _, step = step_within(system, zeros, zeros, zeros - 3, zeros > 0, most.minimum)
    torch.testing.assert_close(step, torch.tensor([[0.5, 1.25]]))
