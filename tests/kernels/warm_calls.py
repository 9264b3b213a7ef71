"""The program of ``test_schedules``. The mock driver needs a process of its own."""

import sys
from unittest import mock

import torch

import torchiqa
from tests import kernel_state
from tests.ptx import driver
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.cuda.launch import Entry, _has_known_launcher

LOSSES = {
    "ssim": {"ssim": 1},
    "l1 + ssim": {"l1": 0.8, "ssim:preset=3dgs": 0.2},
    "gmsd": {"gmsd:color=channels": 1},
    "ms_ssim": {"ms_ssim:scales=2,window=5,color=channels": 1},
    "adm": {"adm:color=channels": 1},
}


def calls(channels):
    """Images and upstream gradients. They share memory at first, and later do not."""
    pool = torch.rand(6, 2, channels, 33, 36, generator=torch.Generator().manual_seed(0))
    shifted = pool.flatten()[1 : 1 + pool[0].numel()].view_as(pool[0])
    yield pool[0], pool[0], 1.0
    yield pool[0].clone(), pool[0].lerp(pool[1], 0.2), 1.0
    yield pool[2], pool[2].lerp(pool[3], 0.3), 3.0
    yield shifted, shifted.lerp(pool[4], 0.2), 1.0
    yield pool[4], pool[4].lerp(pool[5], 0.1), 0.5


def step(loss, x, y, upstream):
    value = loss(leaf := x.detach().requires_grad_(), y)
    return value, *loss.last.values(), *torch.autograd.grad(value, leaf, torch.tensor(upstream))


def main(case):
    driver.watch(driver.install(), lambda launch: launch.emulate())
    torch.use_deterministic_algorithms(True)  # New tensors then hold NaN.
    loading._check = lambda *_: None
    given, loss = list(calls(1 if case == "adm" else 3)), torchiqa.loss(LOSSES[case])
    warm = [step(loss, *call) for call in given[:-1]]
    with mock.patch.object(Entry, "__call__", autospec=True, side_effect=Entry.__call__) as host:
        warm.append(step(loss, *given[-1]))
    if case != "adm" and _has_known_launcher():
        assert not host.called, "a warm step worked out a launch again"
    for call, found in zip(given[1:], warm[1:], strict=True):
        with kernel_state.forgotten():
            cold = step(torchiqa.loss(LOSSES[case]), *call)
        torch.testing.assert_close(found, cold, rtol=0, atol=0)
        portable = step(torchiqa.loss(LOSSES[case], backend="portable"), *call)
        for ours, theirs in zip(found, portable, strict=True):
            assert (ours - theirs).norm() <= 1e-3 * theirs.norm()


if __name__ == "__main__":
    main(sys.argv[1])
