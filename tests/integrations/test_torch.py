"""The fit as a layer: its gradients against finite differences."""

import numpy as np
import pytest
import scipy.sparse as sp

import galahad_xp as gx

torch = pytest.importorskip("torch", reason="PyTorch is not installed; `ci/test --all` installs it")
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script", "ignore:The .grad attribute")  # from its own code
RNG = np.random.default_rng(3)
O, N = 9, 5  # noqa: E741


def uniform(low, high, *shape):
    return RNG.uniform(low, high, shape)


def terms(b, x, obj):
    """Every differentiable argument, for these shapes of b, x and the objective."""
    return {
        "w": uniform(1, 2, *b),
        "sigma": uniform(0.2, 1, *obj),
        "x_s": uniform(0, 1, *x),
        "linear": uniform(-1, 1, *x),
        "x_l": uniform(-0.1, 0, *x),
        "x_u": uniform(0.55, 0.7, *x),
    }


A = uniform(-1, 1, O, N)
FORMS = {
    "one": ({"A": A, "b": uniform(-3, 3, O), "L": uniform(-1, 1, 4, N), **terms([O], [N], [])}, {}),
    "shared": ({"A": A, "b": uniform(-3, 3, O, 3), **terms([O], [N], [])}, {}),
    "each": ({"A": A, "b": uniform(-3, 3, O, 3), **terms([O, 3], [N, 3], [3])}, {}),
    "cube": ({"A": A, "b": uniform(-3, 3, 2, O, 3), **terms([2, O, 3], [2, N, 1], [1, 3])}, {"axis": 1}),
    "stack": ({"A": uniform(-1, 1, 3, O, N), "b": uniform(-3, 3, 2, 3, O), **terms([O], [2, 3, N], [2, 3])}, {}),
    "wide": (
        {"A": uniform(-1, 1, 2, N), "b": uniform(-3, 3, 2), **terms([2], [N], []), "sigma": 9.0 * np.ones(())},
        {},
    ),
}


def assert_differentiates(layer, arrays, **fixed):
    tensors = [torch.tensor(array, requires_grad=True) for array in arrays.values()]

    def call(*given):
        return layer(**dict(zip(arrays, given, strict=True)), **fixed)

    assert torch.autograd.gradcheck(call, tensors, fast_mode=True, atol=1e-7, rtol=1e-5, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(call, tensors, fast_mode=True, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_blls(form):
    arrays, fixed = FORMS[form]
    assert set(gx.blls.solve(**arrays, **fixed).x_stat.ravel()) > {0}, "some are free, and some are not"
    assert_differentiates(gx.torch.blls, arrays, **fixed)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("cohort", "total"), [(None, 1.1), (["b", "a", None, "a", "b"], [0.7, 0.9])])
def test_sllsb(form, cohort, total):
    arrays, fixed = FORMS[form]
    assert_differentiates(gx.torch.sllsb, arrays | {"total": np.array(total)}, cohort=cohort, **fixed)


def test_the_other_arguments_need_not_be_tensors():
    b = uniform(-3, 3, O, 2)
    assert_differentiates(gx.torch.blls, {"b": b}, A=sp.csr_array(A), x_l=0)
    assert_differentiates(gx.torch.blls, {"x_s": np.ones(N)}, A=A.tolist(), b=b, x_l=0, weight=2.0, L=sp.eye_array(N))
    assert_differentiates(gx.torch.sllsb, {"A": A, "w": uniform(1, 2, O)}, b=np.ma.masked_greater(b, 2))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["sparse_coo", "sparse_csr"])
def test_a_sparse_tensor_has_the_gradients_of_its_entries(layout):
    dense, b = torch.tensor(A * (A > -0.3), requires_grad=True), uniform(-3, 3, O)
    sparse = dense.detach().to_sparse(layout=getattr(torch, layout)).requires_grad_()
    for M in (dense, sparse):
        gx.torch.blls(M, b, 0).square().sum().backward()
    assert torch.allclose(sparse.grad.to_dense() * (dense != 0), dense.grad * (dense != 0)) and dense.grad.any()
    with pytest.raises(gx.InputError, match="CSC"):
        gx.torch.blls(dense.detach().to_sparse_csc().requires_grad_(), b, 0)


def test_single_precision_stays():
    b = torch.tensor(uniform(-3, 3, O), dtype=torch.float32, requires_grad=True)
    x = gx.torch.blls(torch.tensor(A).float(), b, 0)
    x.sum().backward()
    assert x.dtype == b.grad.dtype == torch.float32


def test_what_has_no_gradient_is_said():
    b = torch.tensor([2.0], dtype=torch.float64, requires_grad=True)
    x = gx.torch.blls([[1.0, 1]], b, 0, least_norm=True)
    assert torch.autograd.grad(x.sum(), b, retain_graph=True)[0] == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="many minimizers"):
        assert torch.autograd.grad(x[0], b)[0] == 0
    with pytest.warns(RuntimeWarning, match="iteration limit"):
        gx.torch.blls([[1.0, 1]], b, 0, maxit=0)


def test_plain_solve_warns_when_it_drops_a_gradient():
    b = torch.ones(O, requires_grad=True)
    with pytest.warns(UserWarning, match=r"b requires a gradient.*galahad_xp.torch"):
        gx.blls.solve(A, b)
    with torch.no_grad():
        assert gx.blls.solve(A, b).success


def test_a_heavy_row_keeps_the_gradients():
    A, b = uniform(0, 1, 20, 4), torch.tensor(uniform(0, 1, 20), requires_grad=True)
    total = torch.ones((), dtype=torch.float64, requires_grad=True)
    expected = torch.autograd.grad(gx.torch.sllsb(A, b, total=total)[0], (b, total))
    x = gx.torch.blls(np.r_[np.ones((1, 4)), A], torch.cat([total[None], b]), 0, w=np.r_[1e24, np.ones(20)])
    assert all(map(torch.allclose, torch.autograd.grad(x[0], (b, total)), expected)) and expected[0].any()


@pytest.mark.parametrize("layer", [lambda A, b: gx.torch.blls(A, b, 0), gx.torch.sllsb], ids=["blls", "sllsb"])
def test_the_transforms_of_torch_func(layer):
    func, M, B = torch.func, torch.tensor(A), torch.tensor(FORMS["shared"][0]["b"] / 10)
    assert torch.allclose(func.vmap(layer, (None, 1), 1)(M, B), layer(M, B))
    assert torch.allclose(func.vmap(layer, (0, None))(torch.stack([M, 2 * M]), B)[1], layer(2 * M, B))

    def loss(M, b=B[:, 0]):
        return layer(M, b).pow(3).sum()

    gradients = [torch.autograd.functional.jacobian(lambda M, b=b: loss(M, b), M) for b in B.T]
    assert torch.allclose(func.vmap(func.grad(loss), (None, 1))(M, B), torch.stack(gradients))
    hessian = torch.autograd.functional.hessian(loss, M)
    assert hessian.any()
    for outer, inner in (func.jacrev, func.jacrev), (func.jacrev, func.jacfwd), (func.jacfwd, func.jacrev):
        assert torch.allclose(outer(inner(loss))(M), hessian)
    with pytest.raises(RuntimeError, match="use jacrev"):
        func.jacfwd(func.jacfwd(loss))(M)


def test_what_vmap_cannot_do_raises():
    with pytest.raises(RuntimeError, match="cannot map over total"):
        torch.func.vmap(lambda total: gx.torch.sllsb(A, A[:, 0], total=total))(torch.ones(2))


def test_under_torch_compile_it_is_one_opaque_call():
    b = torch.tensor(uniform(-3, 3, O), requires_grad=True)

    def loss(b):
        return gx.torch.blls(A, 2 * b, 0).sum()

    compiled = torch.compile(loss, backend="eager")
    assert torch.equal(*(torch.autograd.grad(function(b), b)[0] for function in (loss, compiled)))
