"""Xiph's form of PSNR-HVS-M, which libvmaf reports as ``psnr_hvs``.

Its 8×8 blocks overlap by a pixel, its DCT is in integers, and each plane has its own sensitivities.
"""

import numpy as np
import torch
from torch import Tensor

from torchiqa.core.cache import constant
from torchiqa.core.inputs.pair import Images, unwrapped

_TRIANGLES = (
    (
        (1.6193873,),
        (2.2901595, 1.9432182),
        (2.0850976, 2.0479307, 1.3432902),
        (1.4836609, 1.6873111, 1.0920564, 0.7728198),
        (1.0022751, 1.2305667, 0.8757488, 0.6056364, 0.4489963),
        (0.6782970, 0.8689203, 0.6708829, 0.4830941, 0.3528893, 0.2703207),
        (0.4662249, 0.6128099, 0.5017319, 0.3804294, 0.2830070, 0.2150177, 0.1688695),
        (0.3265092, 0.4364058, 0.3725043, 0.2957740, 0.2269513, 0.1740807, 0.1361539, 0.1090838),
    ),
    (
        (1.9111310,),
        (2.4607421, 1.5852931),
        (1.1828418, 1.2136325, 0.9787124),
        (1.1498257, 1.3819003, 1.0262451, 0.8613175),
        (1.0501707, 1.3310019, 1.0314515, 0.8018211, 0.6765554),
        (0.8980188, 1.1742855, 0.9600604, 0.7514376, 0.6055032, 0.5146745),
        (0.7472539, 0.9964043, 0.8498234, 0.6853985, 0.5500201, 0.4543535, 0.3892349),
        (0.6151056, 0.8308904, 0.7312212, 0.6086948, 0.4958045, 0.4070503, 0.3423540, 0.2955306),
    ),
    (
        (2.0387198,),
        (2.6250235, 1.6911287),
        (1.2618094, 1.1718057, 0.9449819),
        (1.1101979, 1.3342743, 0.9908764, 0.8316329),
        (1.0139775, 1.2851301, 0.9959034, 0.7741871, 0.6532385),
        (0.8670694, 1.1338147, 0.9269727, 0.7255399, 0.5846350, 0.4969366),
        (0.7215005, 0.9620641, 0.8205350, 0.6617768, 0.5310642, 0.4386946, 0.3758203),
        (0.5939065, 0.8022545, 0.7060203, 0.5877166, 0.4787171, 0.3930217, 0.3305551, 0.2853454),
    ),
)
"""Xiph's sensitivities for Y, Cb and Cr. Each table is symmetric."""
_SENSITIVITIES = tuple(
    tuple(half[max(i, j)][min(i, j)] for i in range(8) for j in range(8)) for half in _TRIANGLES
)
_MASKING = 0.3885746225901003
_SHARES = (0.8, 0.1, 0.1)

# Rotations, each as three shears by so many 32768ths.
_BY_45, _BY_67 = (-13573, 23170, -13573), (-21895, 30274, -21895)
_BY_11, _BY_34 = (3227, -6393, 3227), (9940, -18205, 9940)
_SCALED_45 = (19195, 23170, -29956)


def _sheared(a: Tensor, b: Tensor, shears: tuple[int, int, int]) -> tuple[Tensor, Tensor]:
    """Add a rounded multiple of b to a, then of a to b, then of b to a."""
    for shear in shears:
        step = (b * abs(shear) + 16384) >> 15
        a, b = b, a + step if shear > 0 else a - step
    return b, a


def _half(x: Tensor) -> Tensor:
    return (x + (x < 0)) >> 1


def _dct(blocks: Tensor) -> Tensor:
    """Daala's reversible DCT along the first of two axes of 8, which then swap."""
    x = blocks.unbind(0)
    gaps, sums = (x[0] - x[7], x[2] - x[5]), (x[1] + x[6], x[3] + x[4])
    outer = x[0] - _half(gaps[0]) + _half(sums[1])
    inner = _half(sums[0]) - x[2] + _half(gaps[1])
    y0, y4 = _sheared(outer, inner - sums[0], _BY_45)
    y6, y2 = _sheared(outer - sums[1], inner, _BY_67)
    first, second = _sheared(gaps[1], x[6] - _half(sums[0]), _SCALED_45)
    low, high = _half(second) - _half(sums[1]) + x[4], _half(gaps[0]) - first
    y7, y1 = _sheared(low, gaps[0] - high, _BY_11)
    y5, y3 = _sheared(second - low, high, _BY_34)
    return torch.stack([y0, y1, y2, y3, y4, y5, y6, y7], 1)


def _described(plane: Tensor, masking: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's coefficients, (64, blocks), and how much error its texture hides."""
    blocks = plane.unfold(0, 8, 7).unfold(1, 8, 7).permute(2, 3, 0, 1).flatten(2).contiguous()
    quarters = blocks.float().view(2, 4, 2, 4, -1)
    within, whole = (
        (quarters - quarters.mean(axes, keepdim=True)).square().sum((0, 1, 2, 3))
        for axes in ((1, 3), (0, 1, 2, 3))
    )
    texture = within / whole.clamp(min=1e-6) * (16 / 15 * 63 / 64)
    coefficients = _dct(_dct(blocks)).flatten(0, 1).float()
    return coefficients, (texture * (coefficients.square() * masking)[1:].sum(0)).sqrt() / 32


def _mean_error(x: Tensor, y: Tensor, table: tuple[float, ...]) -> float:
    sensitivity = constant(table, torch.float32, x.device)[:, None]
    masking = (_MASKING * sensitivity).square()
    (ours, our_level), (theirs, level) = _described(x, masking), _described(y, masking)
    hidden = level.maximum(our_level) / masking
    hidden[0] = 0
    errors = (((ours - theirs).abs() - hidden).relu() * sensitivity).square()
    # libvmaf adds them one by one in float32, and what that loses of a large frame is in its score.
    return float(np.add.accumulate(errors.T.flatten().cpu().numpy())[-1]) / errors.numel()


def psnr_hvs(distorted: Images, reference: Images, peak: int, steps: tuple[int, int]) -> Tensor:
    """(N, 4) decibels: of the frame, and of each plane. Chroma comes repeated by ``steps``."""
    x = unwrapped(distorted).float().round().int()
    y = unwrapped(reference).float().round().int().expand_as(x)
    down, across = steps
    if min(x[..., ::down, ::across].shape[2:]) < 8:
        raise ValueError("libvmaf's psnr_hvs needs planes of at least 8×8.")
    errors = []
    for frames in zip(x, y, strict=True):
        ours, theirs = ([f[0], *f[1:, ::down, ::across]] for f in frames)
        each = list(map(_mean_error, ours, theirs, _SENSITIVITIES))
        errors.append([np.dot(_SHARES, each), *each])
    return -10 * (torch.tensor(errors, dtype=torch.float32, device=x.device) / peak**2).log10()
