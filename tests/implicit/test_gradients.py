"""Gradients through a solution, against closed forms and differences."""

import pytest
import torch
from support import Cosh
from torch import nn
from torch.autograd import forward_ad, grad, gradcheck
from torch.testing import assert_close

import torch_newtonopt as no

T = torch.linspace(0, 2, 12, dtype=torch.float64)


def variable(values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def draws(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def misfit(p, y):
    return (p[0] * (-p[1] * T).exp() - y).square().sum()


def readings(*shape):
    return 2 * (-T).exp() + 0.2 * draws(*shape, len(T))


@pytest.mark.parametrize("method", [None, no.LBFGS, no.TruncatedNewton])
@pytest.mark.parametrize("passed", [True, False], ids=["in args", "read"])
def test_a_ridge_hypergradient_is_that_of_the_closed_form(method, passed):
    a, b, log_weight = draws(20, 5), draws(20, seed=1), variable(0.3)
    weight = log_weight.exp()

    def ridge(w, own=weight):
        return (a @ w - b).square().sum() + own * w.square().sum()

    x = no.minimize(ridge, a.new_zeros(5), method, args=(weight,) * passed).x
    exact = torch.linalg.solve(a.T @ a + weight * torch.eye(5), a.T @ b)
    for source in (weight, log_weight):
        ours, true = (grad(w.sum() + weight, source, retain_graph=True) for w in (x, exact))
        assert_close(ours, true)


def test_a_fit_with_large_residuals_takes_the_true_hessian():
    assert gradcheck(lambda y: no.minimize(misfit, [1, 1], args=y).x, readings().requires_grad_())


def test_a_dict_with_maximize_and_weight_decay():
    def solution(a):
        def gain(p, data):
            return -(p["u"] - data["a"]).cosh().sum() - (p["v"] - p["u"].prod()) ** 2

        start = {"u": [0.0, 0.0], "v": 0.0}
        x = no.minimize(gain, start, args={"a": a}, maximize=True, weight_decay=0.3).x
        return x["u"], x["v"]

    assert gradcheck(solution, variable([0.7, -1.2]))


def test_a_modules_weights_get_their_gradient():
    torch.manual_seed(0)
    layer, y = nn.Linear(2, 5).double(), draws(5)
    x = no.minimize(lambda z: (layer(z) - y).square().sum(), [0, 0]).x
    exact = torch.linalg.pinv(layer.weight) @ (y - layer.bias)
    assert_close(*(grad(z.square().sum(), [*layer.parameters()]) for z in (x, exact)))


def test_each_solution_of_a_loop_keeps_the_data_that_it_was_solved_with():
    a, buffer, total = variable(1.0), torch.zeros((), dtype=torch.float64), 0
    for value in (2.0, 3.0):
        buffer.fill_(value)
        total = total + no.minimize(lambda x: (x - a * buffer).cosh().sum(), [0.0]).x.sum()
    buffer.zero_()
    assert grad(total, a)[0].item() == pytest.approx(5)


def test_a_variable_on_its_bound_does_not_move():
    def solution(a):
        return no.minimize(lambda x: (x - a).square().sum() + x.prod(), [1, 1], bounds=(0, 5)).x

    assert solution(variable([-1, 2]))[0] == 0
    assert gradcheck(solution, variable([-1, 2]))


def test_a_bound_that_requires_grad_is_named():
    x = no.minimize(lambda x: x.square().sum(), [2.0], bounds=(variable([1.0]), None)).x
    with pytest.warns(UserWarning, match="bounds, which require grad"):
        x.sum().backward()


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("copies", [1, 2], ids=["once", "repeated"])
def test_a_projection_onto_a_ball_has_the_gradient_of_its_formula(unit, copies):
    a, radius = variable([2, -1, 3]), variable(1.5)
    ball = no.Constraint(lambda x, a: unit * x.square().sum(), high=unit * radius**2)
    slack = no.Constraint(lambda x, a: x, -10, 10)
    constraints = [*[ball] * copies, slack]
    result = no.minimize(
        lambda x, a: (x - a).square().sum(), [0, 0, 0], args=a, constraints=constraints
    )
    assert_close(*(grad(x[0], (a, radius)) for x in (result.x, radius * a / a.norm())))


def test_a_constraint_makes_a_linear_loss_regular():
    def solution(a):
        circle = no.Constraint(lambda x: (a * x.square()).sum(), 1, 1)
        return no.minimize(torch.sum, [-1, -1], constraints=[circle]).x

    assert gradcheck(solution, variable([1, 3]), eps=1e-4)


@pytest.mark.parametrize("constraints", [[], [no.Constraint(lambda p, y: p.prod(), high=2)]])
def test_a_batch_has_the_gradients_of_its_fits(constraints):
    y = readings(6).requires_grad_()
    study = no.multistart(misfit, y.new_ones(6, 2), each=y, constraints=constraints)
    alone = [no.minimize(misfit, [1, 1], args=row, constraints=constraints).x for row in y]
    ours, true = (grad(x.square().sum(), y) for x in (study.x, torch.stack(alone)))
    assert_close(ours, true, rtol=1e-5, atol=1e-6)
    (of_one,) = grad(study[2].x.sum(), y)
    assert of_one.any(1).tolist() == [row == 2 for row in range(6)]


def test_a_study_of_a_module_is_differentiable_and_still_loads_its_best():
    inputs, y = draws(3, 5, 2), draws(3, 5, 1, seed=1).requires_grad_()
    model = nn.Linear(2, 1, bias=False).double()
    study = no.multistart(model, 3, loss=nn.MSELoss(), each=(inputs, y))
    assert_close(grad(study.x.sum(), y), grad((inputs.pinverse() @ y).sum(), y))
    study.load_best(model)
    assert model.weight[0].tolist() == study.best.x.tolist()


def test_a_chain_of_solutions_is_differentiated_through_all_of_them():
    def step(x, before):
        return (x - before).square().sum() + rate * x.square().sum()

    rate, x = variable(0.5), torch.ones(2).double()
    for _ in range(3):
        result = no.minimize(step, x, args=x)
        x = result.x
    assert result.method == "LevenbergMarquardt"
    assert grad(x[0], rate)[0].item() == pytest.approx(-3 / 1.5**4)


def test_an_undefined_fit_spoils_no_shared_gradient():
    y, shared = torch.tensor([1, torch.nan, 3]).double(), variable(2.0)
    study = no.multistart(lambda x, y: (x - shared * y).square().sum(), y.new_zeros(3, 1), each=y)
    assert grad(study.x[study.success].sum(), shared)[0].item() == pytest.approx(4)
    with pytest.warns(UserWarning, match=r"not converged in start 1 \(non-finite\)"):
        study.x.sum().backward()


@pytest.mark.parametrize("constrained", [False, True])
def test_a_large_problem_is_solved_by_products(constrained):
    a, units = draws(1200).requires_grad_(), torch.logspace(-1, 1, 1200).double()
    matrix = 2 * torch.eye(1200).double() - torch.eye(1200).roll(1, 0)
    constraints = [no.Constraint(lambda x: (x * units).mean(), 0, 0)] * constrained
    result = no.minimize(
        lambda x: (2 * x * units - (x * units).roll(1) - a).square().sum(),
        torch.zeros_like(a),
        no.LevenbergMarquardt,
        constraints=constraints,
    )
    exact = torch.linalg.solve(matrix, a - constrained * a.mean()) / units
    assert_close(*(grad(x.sin().sum(), a) for x in (result.x, exact)), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("n", [2, 1100])
def test_a_singular_hessian_is_named(n):
    a = variable(3.0)
    x = no.minimize(lambda x: (x.sum() - a) ** 2, a.new_zeros(n), no.LBFGS).x
    with pytest.warns(UserWarning, match="Hessian at the solution is singular"):
        x.sum().backward()
    assert a.grad.item() == pytest.approx(1)


def test_a_run_that_has_not_converged_is_named_only_in_the_backward_pass():
    x = no.minimize(misfit, [1, 5], no.LBFGS, args=readings().requires_grad_(), max_iter=1).x
    with pytest.warns(UserWarning, match=r"not converged \(iteration limit\)"):
        x.sum().backward()


@pytest.mark.filterwarnings("ignore:the loss has no usable second derivative")
@pytest.mark.parametrize("method", [None, no.LBFGS, no.Shamanskii, no.TruncatedNewton])
def test_a_nested_minimize_finds_the_true_answer(method):
    def outer(a):
        inner = no.minimize(lambda x, a: (x - 2 * a).cosh().sum(), [0.0], args=a)
        return (inner.x - 3).square().sum()

    result = no.minimize(outer, [0.0], method)
    assert (result.status, result.x.item()) == ("converged", pytest.approx(1.5))
    assert type(result.x) is torch.Tensor


def test_a_nested_fit_of_many_residuals():
    def outer(a):
        inner = no.minimize(lambda x: (x - a[0] * (-a[1] * T).exp()).square().sum(), 0 * T)
        return (inner.x - 2 * (-T).exp()).square().sum()

    result = no.minimize(outer, [1, 0.5])
    assert (result.status, result.x.tolist()) == ("converged", pytest.approx([2, 1]))


def test_a_second_derivative_is_refused_by_name():
    a = variable(1.0)
    x = no.minimize(lambda x: (x - a**2).square().sum(), [0.0]).x
    (first,) = grad(x.sum() + a**3, a, create_graph=True)
    with pytest.raises(RuntimeError, match="only once"):
        grad(first, a)


class CoshWithoutCurvature(Cosh):
    @staticmethod
    def backward(ctx, v):
        return v * ctx.saved_tensors[0].detach().sinh()


def test_a_custom_backward_is_used_only_if_it_has_a_derivative():
    def solution(function, a):
        return no.minimize(lambda x: (function.apply(x - a) + x * x).sum(), [0.0]).x

    assert gradcheck(lambda a: solution(Cosh, a), variable(1.0))
    with pytest.raises(RuntimeError, match="needs second derivatives"):
        solution(CoshWithoutCurvature, variable(1.0)).sum().backward()


@pytest.mark.parametrize("n", [3, 1200])
def test_a_curved_valley_of_minima_is_named(n):
    a = variable(2.0)
    start = (1 + draws(n) / 5) / n**0.5
    result = no.minimize(lambda x: (x @ x).cosh() - a * (x @ x) + 1e4, start, no.LBFGS)
    assert result.success
    with pytest.warns(UserWarning, match="singular"):
        grad(result.x[0], a)


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (lambda x, a: ((x - a) ** 2 / 2 + x.abs()).sum(), {}),
        (lambda x, a: (x.exp() - a * x).sum(), {"grad_tol": 0.5}),
        (lambda x, a: nn.functional.softplus(-a * x).sum(), {}),
    ],
    ids=["kink", "loose tolerance", "minimum at infinity"],
)
def test_a_converged_point_that_is_not_stationary_is_named(loss, options):
    a = variable([0.3, 2.0])
    result = no.minimize(loss, [0.0, 0.0], args=a, **options)
    assert result.success
    with pytest.warns(UserWarning, match="not stationary|singular"):
        grad(result.x.sum(), a)


def test_a_tensor_that_only_some_ends_of_a_study_read_gets_its_gradient():
    a = variable(2.0)

    def loss(x):
        return ((x - a) ** 2 if x.item() > 0 else (x + 2) ** 2).sum()

    with pytest.warns(UserWarning, match="one by one"):
        study = no.multistart(loss, [[-1.0], [3.0]])
    assert_close(grad(study.x.sum(), a)[0], torch.ones_like(a))


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
@pytest.mark.parametrize("call", ["minimize", "study", "each"])
def test_forward_mode_is_refused_by_name(call):
    def loss(x, a):
        return (x.exp() - a * x).sum()

    with forward_ad.dual_level():
        a = forward_ad.make_dual(T[4:6].clone(), T[4:6].clone())
        calls = {
            "minimize": lambda: no.minimize(loss, [0, 0], args=a),
            "study": lambda: no.multistart(lambda x: loss(x, a), [[0, 0], [1, 1]]),
            "each": lambda: no.multistart(loss, [[0], [1]], each=a),
        }
        with pytest.raises(RuntimeError, match="no derivative in forward mode"):
            calls[call]()
