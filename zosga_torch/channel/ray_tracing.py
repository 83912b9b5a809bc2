"""Links between arrays in a scene of Sionna RT. It finds the paths, and the arrays are ours."""

import contextlib
import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from zosga_torch.channel.geometry import SPEED_OF_LIGHT, PlanarArray, distances, steering

LEAST_LLVM = 16
CPU = torch.device("cpu")
SIGHT_TOLERANCE = 1e-3
"""How far the line of sight's directions may seem to be off, in single precision."""


def sionna() -> Any:
    try:
        import drjit
        import mitsuba
        from sionna import rt
    except ImportError as error:
        raise ImportError(
            f'from_sionna needs sionna-rt, which did not load ({error}). In the checkout, run pip install ".[rt]"; '
            "without a GPU it also needs LLVM, such as Debian's libllvm19"
        ) from error
    if mitsuba.variant().startswith("llvm") and (version := drjit.detail.llvm_version()[0]) < LEAST_LLVM:
        raise RuntimeError(
            f"sionna-rt has loaded LLVM {version}, which would abort this process while tracing. Install a newer one, "
            "such as Debian's libllvm19, and before Python starts set DRJIT_LIBLLVM_PATH to its libLLVM-19.so"
        )
    return rt


def solver_options(rt: Any) -> list[str]:
    return list(inspect.signature(rt.PathSolver.__call__).parameters)[2:]


class Aperture(NamedTuple):
    """An array of isotropic antennas, or with a `normal` of a surface's elements."""

    array: PlanarArray
    normal: Sequence[float] | None = None

    @property
    def offsets(self) -> Tensor:
        """`[antennas, 3]`, from its centre."""
        return replace(self.array, centre=(0, 0, 0)).points(CPU)[0]

    def amplitudes(self, directions: Tensor, wavelengths: Tensor) -> Tensor:
        """The root of the gain `[F, ...]` towards `[..., 3]`: for an element, 4π A cos θ / λ² in front and 0 behind."""
        if self.normal is None:
            return torch.ones(len(wavelengths), *directions.shape[:-1], dtype=torch.float64, device=CPU)
        facing = (4 * math.pi * (directions @ directions.new_tensor(self.normal)).clamp(min=0)).sqrt()
        return facing * (self.array.spacing / wavelengths).view(-1, *[1] * facing.ndim)


def _directions(theta: Tensor, phi: Tensor) -> Tensor:
    return torch.stack([theta.sin() * phi.cos(), theta.sin() * phi.sin(), theta.cos()], -1)


class Tracer:
    def __init__(self, rt: Any, scene: Any, offsets: Sequence[float], options: dict[str, Any]) -> None:
        self._rt, self._scene, self._options, self._solver = rt, scene, options, rt.PathSolver(deterministic=True)
        self._carrier = carrier_of(scene)
        self._wavelengths = SPEED_OF_LIGHT / (self._carrier + torch.tensor(offsets, dtype=torch.float64, device=CPU))
        self._is_synthetic = options.get("synthetic_array", True)

    def _array(self, aperture: Aperture) -> Any:
        offsets = aperture.offsets[:1] * 0 if self._is_synthetic else aperture.offsets
        pattern = self._rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V").antenna_pattern
        return self._rt.AntennaArray(pattern, (offsets.T * (self._carrier / SPEED_OF_LIGHT)).tolist())

    @contextlib.contextmanager
    def _standing(self, sender: Aperture, hearer: Aperture, places: Tensor) -> Iterator[Any]:
        """Our devices, in place of the user's."""
        scene, rt = self._scene, self._rt
        theirs, arrays = [*scene.transmitters.values(), *scene.receivers.values()], (scene.tx_array, scene.rx_array)

        def clear() -> None:
            for name in [*scene.transmitters, *scene.receivers]:
                scene.remove(name)

        try:
            clear()
            scene.tx_array, scene.rx_array = self._array(sender), self._array(hearer)
            scene.add(rt.Transmitter("zosga-tx", [float(x) for x in sender.array.centre]))
            for number, place in enumerate(places.tolist()):
                scene.add(rt.Receiver(f"zosga-rx-{number}", place))
            yield scene
        finally:
            clear()
            for device in theirs:
                scene.add(device)
            scene._tx_array, scene._rx_array = arrays  # noqa: SLF001 (its setters take no None)

    def link(self, sender: Aperture, hearer: Aperture, places: Tensor) -> Tensor:
        """`[places, F, hearing antennas, sending antennas]`, with the `hearer` at each of `places` `[places, 3]`."""
        with self._standing(sender, hearer, places) as scene:
            paths = self._solver(scene, **self._options)
        # Unlike cfr and cir, these have no delay taken out. All become [places, hearing, sending, paths].
        a = torch.from_numpy(np.array(paths.a[0], np.float64) + 1j * np.array(paths.a[1], np.float64))[:, :, 0]
        tau, *angles = (
            torch.from_numpy(np.array(x, np.float64)).reshape(a.shape)
            for x in (paths.tau, paths.theta_t, paths.phi_t, paths.theta_r, paths.phi_r)
        )
        rays = zip(
            a * (tau >= 0), tau * SPEED_OF_LIGHT, _directions(*angles[:2]), _directions(*angles[2:]), strict=True
        )
        return torch.stack([self._summed(sender, hearer, place, *own) for place, own in zip(places, rays, strict=True)])

    def _summed(
        self, sender: Aperture, hearer: Aperture, place: Tensor, a: Tensor, lengths: Tensor, out: Tensor, back: Tensor
    ) -> Tensor:
        """Over one place's paths. They leave along `out`, and arrive from `back`."""
        wavelengths = self._wavelengths
        a = a * sender.amplitudes(out, wavelengths) * hearer.amplitudes(back, wavelengths)
        a = a * (wavelengths * (self._carrier / SPEED_OF_LIGHT))[:, None, None, None]  # Friis, on each subcarrier
        if self._is_synthetic:
            lengths = _across_arrays(sender, hearer, place, lengths[0, 0], out[0, 0], back[0, 0])
        return torch.stack([(own * steering(lengths, each)).sum(-1) for own, each in zip(a, wavelengths, strict=True)])


def _across_arrays(
    sender: Aperture, hearer: Aperture, place: Tensor, lengths: Tensor, out: Tensor, back: Tensor
) -> Tensor:
    """The paths' lengths `[hearing, sending, paths]`: exact for the line of sight, and plane waves for the others."""
    towards = place - place.new_tensor(sender.array.centre)
    is_sight = ((out * lengths[:, None] - towards).norm(dim=-1) < SIGHT_TOLERANCE * lengths) & (
        (out + back).norm(dim=-1) < SIGHT_TOLERANCE
    )
    exact = distances((towards + hearer.offsets)[None], sender.offsets[None])[0]
    return torch.where(
        is_sight, exact[..., None], lengths - (hearer.offsets @ back.T)[:, None] - sender.offsets @ out.T
    )


def carrier_of(scene: Any) -> float:
    """In Hz. The scene holds it in single precision, so its shortest decimals are what the user set."""
    return float(str(np.array(scene.frequency).ravel()[0]))
