"""What a GPU does to a package: graphs, streams, failing builds and exhausted memory."""

import gc
import weakref
from importlib import import_module
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

pytest.importorskip("triton")

import torchiqa
from benchmarks import cuda_counts, timing
from benchmarks.gpu import rows
from tests import ptx
from torchiqa.core import cache, filters, fusion, torch_internals
from torchiqa.kernels.gms import cuda as gms
from torchiqa.kernels.runtime import loading
from torchiqa.kernels.runtime.cuda import launch
from torchiqa.kernels.runtime.kernel import Kernel
from torchiqa.kernels.ssim import cuda as ssim
from torchiqa.maps.se import mean_error

FUSED = ["ssim", "ms_ssim:scales=2", "gmsd", "psnr", "gms+dd"]
CPU = torch.device("cpu")


@pytest.fixture
def small():
    return timing.images((1, 3, 40, 64))


@pytest.fixture(autouse=True)
def fresh(monkeypatch):
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    monkeypatch.setattr(cache, "_captured", {})
    for module in (ssim, gms, import_module("torchiqa.kernels.mse.cuda")):
        for kernel in vars(module).values():
            if isinstance(kernel, launch.Entry):
                monkeypatch.setattr(kernel, "unbuilt", {})


def capturing():
    return mock.patch.multiple(
        torch.cuda, is_initialized=lambda: True, is_current_stream_capturing=lambda: True
    )


@pytest.mark.parametrize("spec", FUSED)
def test_a_cold_compiled_step_leaves_no_tensor_behind(spec, small):
    """One that outlived the call would lie in the memory pool of ``reduce-overhead``."""
    torch.compiler.reset()
    loss = torch.compile(rows.loss_of(spec), backend="aot_eager", fullgraph=True)
    with ptx.emulated(checked=True) as launches:
        found = rows.step(loss, *small)
    assert launches
    assert not cache._entries
    rows.assert_close(found, rows.step(rows.loss_of(spec), *small), (1e-5, 1e-4))


def cuda_kernels():
    found = [value for value in gc.get_objects() if issubclass(type(value), Kernel)]
    return sorted((k for k in found if "cuda" in k.devices), key=lambda kernel: kernel.name)


@pytest.mark.parametrize("kernel", cuda_kernels(), ids=lambda kernel: kernel.name)
def test_each_check_on_first_use_passes_at_once(kernel):
    with (
        ptx.emulated(checked=True),
        mock.patch.object(loading, "_check", side_effect=loading._check) as check,
    ):
        assert loading.load(kernel, CPU), loading.failure(kernel, CPU)
    assert [call.args[0] for call in check.call_args_list].count(kernel) == 1


def test_what_a_capture_has_read_is_never_freed():
    kept = weakref.ref(cache.constant((1.0, 2.0), torch.float32, CPU))
    other = weakref.ref(cache.constant((3.0,), torch.float32, CPU))
    with capturing():
        assert cache.constant((1.0, 2.0), torch.float32, CPU) is kept()
    for k in range(600):
        cache.constant((k,), torch.long, CPU)
    gc.collect()
    assert other() is None
    assert cache.constant((1.0, 2.0), torch.float32, CPU) is kept()


def test_a_capture_neither_uploads_nor_keeps_a_new_constant():
    with capturing():
        assert cache.cached(torch.ones)(2).tolist() == [1, 1]
        with pytest.raises(RuntimeError, match="once before the capture"):
            cache.constant((1.0, 2.0), torch.float64, CPU)
    assert not cache._entries and not cache._captured


def test_another_stream_waits_for_a_constant():
    first, second, bank = mock.Mock(), mock.Mock(), mock.Mock(torch.Tensor, nbytes=4, is_cuda=True)
    lookup = cache.cached(lambda: (bank,))
    for stream in (first, first, second, second):
        with mock.patch.object(torch.cuda, "current_stream", return_value=stream):
            assert lookup() == (bank,)
    second.wait_event.assert_called_once_with(first.record_event.return_value)
    bank.record_stream.assert_called_once_with(second)
    first.wait_event.assert_not_called()


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA out of memory"), RuntimeError("CUDA error: busy")]
)
def test_a_passing_error_in_the_check_is_forgotten(error, small, recwarn):
    metric = torchiqa.create("mse")
    with ptx.emulated() as launches:
        loading._check = mock.Mock(side_effect=[error, None])
        first = metric(*small)
        assert not launches
        torch.testing.assert_close(metric(*small), first)
        assert launches
    assert not any("compiler" in str(warning.message) for warning in recwarn)


def test_a_lasting_error_is_tried_three_times_and_names_the_compiler(small):
    with ptx.emulated(), pytest.warns(UserWarning, match="need Triton.* C compiler") as caught:
        loading._check = check = mock.Mock(side_effect=RuntimeError("Failed to find C compiler."))
        for _ in range(5):
            torchiqa.create("ssim")(*small)
    assert (check.call_count, len(caught)) == (3, 1)


@pytest.mark.parametrize("spec", ["ssim", "adm", "dss"])
def test_a_capture_needs_one_call_before_it(spec, small):
    metric = torchiqa.create(spec)
    with ptx.emulated():
        with capturing(), pytest.raises(RuntimeError, match="once before the capture"):
            metric(*small)
        expected = metric(*small)
        with capturing():
            assert torch.equal(metric(*small), expected)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("spec", ["ssim", "gmsd"])
def test_a_variant_that_does_not_build_falls_back_alone(spec, compiled, small):
    loss, refused, ran = rows.loss_of(spec), [], []
    expected = rows.step(rows.loss_of(spec, backend="portable"), *small)

    def run(one):
        if one.constants.get("GRADIENT"):
            refused.append(one)
            raise RuntimeError("ptxas failed")
        ran.append(one)
        ptx.emulate(one)

    torch.compiler.reset()
    loss = torch.compile(loss, backend="aot_eager") if compiled else loss
    with ptx.cuda_route(run), mock.patch.object(loading, "_check"):
        with pytest.warns(UserWarning, match="ptxas failed") as caught:
            for _ in range(2):
                rows.assert_close(rows.step(loss, *small), expected, (1e-5, 1e-4))
        assert (len(refused), sum("ptxas" in str(w.message) for w in caught)) == (1, 1)
        ran.clear()
        torchiqa.create(spec, backend="fused")(*small)
        assert ran


@pytest.mark.parametrize("spec", ["adm", "ms_ssim:scales=2", "gmsd", "psnr", "gms+percentile"])
def test_new_sizes_compile_nothing(spec):
    def variants(shape):
        return {
            id(ptx.compiler.compiled(one)) for one in cuda_counts.Record(spec, shape, True).launches
        }

    known = variants((2, 3, 64, 64))
    for shape in ((1, 3, 33, 47), (3, 3, 50, 129), (16, 3, 35, 32)):
        assert variants(shape) <= known


def test_compiling_is_not_taken_for_an_export(monkeypatch):
    for name in ("is_compiling", "is_exporting"):  # As torch 2.8 to 2.11 answer under compile.
        monkeypatch.setattr(torch.compiler, name, lambda: True)
    assert torch_internals.mode() == torch_internals.TRACED


def test_compile_keeps_the_kernels(small):
    graphs = []
    torch.compiler.reset()
    torch.compile(rows.loss_of("ssim"), backend=lambda g, _: graphs.append(g) or g)(*small)
    assert "torchiqa.ssim_mean" in graphs[0].code


@pytest.mark.parametrize(
    "spec", ["fsim", "add_ssim", "gsm", "iw_ssim", "sr_sim", "vif", "vsnr", "igm", "mad", "vsi"]
)
def test_no_slow_selection_and_no_sums_by_atomics(spec):
    operations = cuda_counts.Record(spec, (1, 3, 177, 180), True).operations
    assert not {"kthvalue", "index_add", "index_add_", "index_put"} & set(operations)


@given(
    padding=st.sampled_from(["symmetric", "reflect", "replicate", "circular"]),
    length=st.integers(1, 6),
    added=st.tuples(st.integers(0, 15), st.integers(0, 15)),
)
def test_padding_by_slices_is_numpys(padding, length, added):
    x = torch.rand(2, length, 3)
    mode = {"replicate": "edge", "circular": "wrap"}.get(padding, padding)
    expected = np.pad(x.numpy(), ((0, 0), added, (0, 0)), mode)
    assert np.array_equal(filters.pad_axis(x, -2, added, padding).numpy(), expected)


@pytest.mark.parametrize("spec", [*FUSED, "adm"])
def test_a_plane_too_large_for_32_bits_takes_the_portable_path(spec, small, monkeypatch):
    expected = torchiqa.create(spec, backend="portable")(*small)
    monkeypatch.setattr(launch, "MOST_PIXELS", 1)
    with ptx.emulated() as launches:
        torch.testing.assert_close(torchiqa.create(spec)(*small), expected)
    # Only the arithmetic on each image's sums is left to kernels.
    assert all(each.named()["width"] == each.named()["height"] == 1 for each in launches)


def test_the_real_limit_on_a_plane():
    huge = torch.zeros(1, 1, 1, 1).expand(1, 1, 2**16, 2**15)
    with ptx.emulated(), fusion.using("fused"), pytest.raises(ValueError, match="a plane has over"):
        mean_error(huge, huge, scale=1.0)
