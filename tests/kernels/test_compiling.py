"""What keeps the CUDA kernels quick to compile. Nothing here is compiled or timed."""

import pytest

pytest.importorskip("triton")

from benchmarks import cuda_counts

pytestmark = pytest.mark.parametrize("spec", ["adm", "vmaf", "butteraugli"])


def _texts(function):
    """Of a kernel and of the generated functions that it calls, as often as it holds each."""
    yield function.src
    for called in function.fn.__globals__.values():
        if hasattr(called, "src") and called.fn.__code__.co_filename.startswith("<torchiqa"):
            yield from [] if called is function else _texts(called)


def _kernels(spec):
    launches = cuda_counts.Record(spec, (1, 3, 40, 48), True).launches
    return [list(_texts(function)) for function in {launch.function for launch in launches}]


def test_generated_kernels_are_short(spec):
    sizes = [sum(text.count("\n") for text in texts) for texts in _kernels(spec)]
    assert max(sizes) <= 1600 and sum(sizes) <= 9000, sorted(sizes)


def test_formulas_keep_clear_of_the_search_for_wider_accesses(spec):
    texts = [text for texts in _kernels(spec) for text in texts]
    formulas = [text for text in texts if text.startswith(("def _formula", "def _planes"))]
    assert formulas and not any("tl.load" in text or "tl.store" in text for text in formulas)


def test_a_merged_kernel_holds_each_formula_once(spec):
    for texts in _kernels(spec):
        formulas = [text for text in texts if text.startswith("def _formula")]
        assert len(formulas) == len(set(formulas))
