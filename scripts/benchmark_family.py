"""Times each form of WMMSE over the call that it is closest to. Run it with nothing else on the machine."""

import argparse
import statistics
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from timing import print_header, print_row, seconds
from torch import Tensor

from zosga_torch import power_control, wmmse, wmmse_mimo

ROUNDS = 5
Work = Callable[[], object]


def channels(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))


def plain_power_control(gains: np.ndarray) -> None:
    own, v = np.sqrt(np.einsum("bii->bi", gains)), np.ones(gains.shape[:2])
    for _ in range(100):
        u = own * v / (np.einsum("bij,bj->bi", gains, v * v) + 1)
        m = 1 / (1 - u * own * v)
        v = np.clip(m * u * own / np.einsum("bj,bji->bi", m * u * u, gains), 0, 1)


def with_gradient(h: Tensor, gradient: str, init: str = "auto") -> None:
    wmmse(h.detach().requires_grad_(), 10.0, gradient=gradient, init=init, backend="fused").sum_rate.sum().backward()


def over_the_textbook() -> dict[tuple[str, str], tuple[Work, Work]]:
    wide = channels(2000, 4, 8)
    two = {"transmitters": [0, 0, 0, 0, 1, 1, 1, 1]}
    calls = {
        "`wmmse`, 4 × 6": partial(wmmse, channels(2000, 4, 6), 10.0),
        "The same, forward and backward": partial(with_gradient, channels(2000, 4, 6), "unrolled"),
        "Two access points, 4 × 8": partial(wmmse, wide, 5.0, **two),
        "Two cells, 4 × 8": partial(wmmse, wide, 5.0, serving=[[1, 1, 0, 0], [0, 0, 1, 1]], **two),
        "A limit per antenna, 4 × 8": partial(wmmse, wide, 10 / 8, transmitters=range(8)),
        "`wmmse_mimo`, 4 users × 2 × 8": partial(wmmse_mimo, channels(2000, 4, 2, 8), 10.0),
        "`power_control`, K = 10": partial(power_control, channels(2000, 10, 10).abs().square(), 1.0),
    }
    return {
        (name, "its textbook start"): (call, partial(call, init="full" if "power_control" in name else "matched"))
        for name, call in calls.items()
    }


def pairs() -> dict[tuple[str, str], tuple[Work, Work]]:
    def default(*shape: int) -> Work:
        return partial(wmmse, channels(*shape), 10.0)

    small, wide, gains = channels(2000, 4, 6), channels(2000, 4, 8), channels(2000, 10, 10).abs().square()
    return {
        **{
            (f'Forward and backward with `gradient="{name}"`, 4 × 6', "the forward call"): (
                partial(with_gradient, small, name),
                default(2000, 4, 6),
            )
            for name in ("analytic", "unrolled")
        },
        ('`init="best"`, 4 × 8', "the default start"): (partial(wmmse, wide, 10.0, init="best"), default(2000, 4, 8)),
        ("A limit per antenna, 4 × 8", "one budget"): (
            partial(wmmse, wide, 10 / 8, transmitters=range(8)),
            default(2000, 4, 8),
        ),
        ("`wmmse_mimo`, 4 users × 2 × 8", "`wmmse`, 8 × 8"): (
            partial(wmmse_mimo, channels(2000, 4, 2, 8), 10.0),
            default(2000, 8, 8),
        ),
        **{
            (f"`shared_power`, {count:,} × 16 subcarriers of 4 × 6", "equal shares"): (
                partial(wmmse, channels(count, 16, 4, 6), 10.0, shared_power=True),
                default(count, 16, 4, 6),
            )
            for count in (128, 2000)
        },
        ("The same in `wmmse_mimo`, 128 × 16 of 4 × 2 × 8", "equal shares"): tuple(
            partial(wmmse_mimo, channels(128, 16, 4, 2, 8), 10.0, shared_power=shares) for shares in (True, False)
        ),
        ("`power_control` from full power, K = 10, 100 iterations", "batched NumPy in double"): (
            partial(power_control, gains, 1.0, init="full"),
            partial(plain_power_control, gains.double().numpy()),
        ),
        ("64 problems of 64 × 64", "those of 32 × 64"): (default(64, 64, 64), default(64, 32, 64)),
        ("64 problems of 32 × 256", "those of 32 × 64"): (default(64, 32, 256), default(64, 32, 64)),
    }


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_known_args()
    print_header("Call", "Over", "Time ratio", "Range")
    for names, (work, reference) in (over_the_textbook() | pairs()).items():
        work(), reference()
        ratios = [seconds(work) / seconds(reference) for _ in range(ROUNDS)]
        print_row(*names, statistics.median(ratios), f"{min(ratios):.3g}–{max(ratios):.3g}")


if __name__ == "__main__":
    main()
