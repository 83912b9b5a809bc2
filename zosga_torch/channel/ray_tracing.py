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

from zosga_torch.channel.geometry import SPEED_OF_LIGHT, PlanarArray, steering

LEAST_LLVM = 16
CPU = torch.device("cpu")
LOS_TOLERANCE = 1e-3
"""How far the line of sight's directions may seem to be off, in single precision."""
LEAST_DISTANCE = 0.01
"""In metres. Sionna drops shorter paths."""
NOTABLE_SHARE = 0.01
"""Paths that carry less of a link's power may be inexact without a warning."""


def sionna() -> Any:
    """Import and return `sionna.rt`, or say what to install for it."""
    try:
        import drjit
        import mitsuba
        from sionna import rt
    except ImportError as error:
        raise ImportError(
            f'from_sionna needs sionna-rt, which did not load ({error}). In the checkout, run pip install ".[rt]"; '
            "without a GPU it also needs LLVM, such as Debian's libllvm19"
        ) from error
    if mitsuba.variant().startswith("llvm"):
        version = drjit.detail.llvm_version()[0]
        if version < LEAST_LLVM:
            raise RuntimeError(
                f"sionna-rt has loaded LLVM {version}, which would abort this process while tracing. Install a newer "
                "one, such as Debian's libllvm19, and before Python starts set DRJIT_LIBLLVM_PATH to its libLLVM-19.so"
            )
    return rt


def solver_options(rt: Any) -> list[str]:
    """Return the names of the path solver's arguments, after `self` and the scene."""
    return list(inspect.signature(rt.PathSolver.__call__).parameters)[2:]


def bytes_per_source(rt: Any, options: dict[str, Any]) -> float:
    """Estimate the memory that Sionna takes for each sending antenna. The factors are measured, on Sionna RT 2.2."""
    defaults = inspect.signature(rt.PathSolver.__call__).parameters
    depth, paths, rays = (
        options.get(name, defaults[name].default) for name in ("max_depth", "max_num_paths_per_src", "samples_per_src")
    )
    return depth * (50 * paths + 40 * rays)


class Aperture(NamedTuple):
    """An array of isotropic antennas, or with a `normal` of a surface's elements."""

    array: PlanarArray
    normal: Sequence[float] | None = None

    @property
    def offsets(self) -> Tensor:
        """The antennas' positions relative to the array's centre, `[antennas, 3]`."""
        return replace(self.array, centre=(0, 0, 0)).points(CPU)[0]

    @property
    def size(self) -> float:
        """The array's diagonal, in metres."""
        return 2 * float(self.offsets.norm(dim=-1).max())

    def amplitudes(self, directions: Tensor, wavelengths: Tensor) -> Tensor:
        """Return the root of the antenna gain, `[N_f, ...]`, towards directions `[..., 3]`.

        A surface's element of area A has the gain 4π A cos θ / λ² in front, and 0 behind.
        """
        if self.normal is None:
            return torch.ones(len(wavelengths), *directions.shape[:-1], dtype=torch.float64, device=CPU)
        facing = (4 * math.pi * (directions @ directions.new_tensor(self.normal)).clamp(min=0)).sqrt()
        return facing * (self.array.spacing / wavelengths).view(-1, *[1] * facing.ndim)


def _directions(theta: Tensor, phi: Tensor) -> Tensor:
    """Return the unit vectors `[..., 3]` for zenith angles θ and azimuths φ."""
    return torch.stack([theta.sin() * phi.cos(), theta.sin() * phi.sin(), theta.cos()], -1)


class Paths(NamedTuple):
    """One link's paths. Each field is `[receiving antennas, sending antennas, paths]`, and a direction has 3 more."""

    gains: Tensor
    """The complex gains between isotropic antennas at the carrier, without the phase of the path's length."""
    lengths: Tensor
    departures: Tensor
    arrivals: Tensor
    """The directions in which the receiver sees them."""

    def where(self, is_kept: Tensor) -> "Paths":
        """Return the paths that a mask `[paths]` keeps."""
        return Paths(*[field[:, :, is_kept] for field in self])


class Tracer:
    """Traces links in a scene, on the subcarriers that lie `offsets` Hz from its carrier."""

    def __init__(self, rt: Any, scene: Any, offsets: Sequence[float], options: dict[str, Any]) -> None:
        self._rt = rt
        self._scene = scene
        self._options = options
        self._solver = rt.PathSolver(deterministic=True)
        carrier = carrier_of(scene)
        self._wavelength = SPEED_OF_LIGHT / carrier
        self._wavelengths = SPEED_OF_LIGHT / (carrier + torch.tensor(offsets, dtype=torch.float64, device=CPU))
        self._is_synthetic = options.get("synthetic_array", True)
        self.warnings: dict[str, str] = {}
        """The first warning of each kind about the links so far."""

    def _array(self, aperture: Aperture) -> Any:
        """Return Sionna's array for an aperture. With synthetic arrays, that is one antenna at its centre."""
        offsets = aperture.offsets[:1] * 0 if self._is_synthetic else aperture.offsets
        pattern = self._rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V").antenna_pattern
        return self._rt.AntennaArray(pattern, (offsets.T / self._wavelength).tolist())

    @contextlib.contextmanager
    def _with_our_devices(self, sender: Aperture, receiver: Aperture, place: Tensor) -> Iterator[Any]:
        """Put our two devices into the scene, and the user's own back afterwards."""
        scene = self._scene
        devices = [*scene.transmitters.values(), *scene.receivers.values()]
        arrays = scene.tx_array, scene.rx_array

        def clear() -> None:
            for name in [*scene.transmitters, *scene.receivers]:
                scene.remove(name)

        try:
            clear()
            scene.tx_array = self._array(sender)
            scene.rx_array = self._array(receiver)
            scene.add(self._rt.Transmitter("zosga-tx", [float(x) for x in sender.array.centre]))
            scene.add(self._rt.Receiver("zosga-rx", place.tolist()))
            yield scene
        finally:
            clear()
            for device in devices:
                scene.add(device)
            scene._tx_array, scene._rx_array = arrays  # noqa: SLF001 (its setters take no None)

    def _trace(self, sender: Aperture, receiver: Aperture, place: Tensor) -> Paths:
        """Run Sionna's path solver from the sender to the receiver at `place` `[3]`."""
        # One receiver at a time: Sionna's receivers share one buffer of paths, and would crowd each other out.
        with self._with_our_devices(sender, receiver, place) as scene:
            paths = self._solver(scene, **self._options)
        # Unlike Sionna's cfr and cir, its `a` and `tau` have no delay taken out.
        real = np.array(paths.a[0], np.float64)
        imaginary = np.array(paths.a[1], np.float64)
        gains = torch.from_numpy(real + 1j * imaginary)[0, :, 0]

        def as_tensor(values: Any) -> Tensor:
            return torch.from_numpy(np.array(values, np.float64)).reshape(gains.shape)

        delays = as_tensor(paths.tau)
        return Paths(
            gains=gains * (delays >= 0),  # a negative delay marks an invalid path
            lengths=delays * SPEED_OF_LIGHT,
            departures=_directions(as_tensor(paths.theta_t), as_tensor(paths.phi_t)),
            arrivals=_directions(as_tensor(paths.theta_r), as_tensor(paths.phi_r)),
        )

    def _amplitudes(self, sender: Aperture, receiver: Aperture, paths: Paths) -> Tensor:
        """Return the paths' gains by subcarrier, with both arrays' patterns: `[N_f, receiving, sending, paths]`."""
        friis = (self._wavelengths / self._wavelength)[:, None, None, None]
        sent = sender.amplitudes(paths.departures, self._wavelengths)
        received = receiver.amplitudes(paths.arrivals, self._wavelengths)
        return paths.gains * sent * received * friis

    def _summed(self, sender: Aperture, receiver: Aperture, paths: Paths) -> Tensor:
        """Sum the paths, to `[N_f, receiving, sending]`."""
        subcarriers = zip(self._amplitudes(sender, receiver, paths), self._wavelengths, strict=True)
        return torch.stack([(gains * steering(paths.lengths, wavelength)).sum(-1) for gains, wavelength in subcarriers])

    def _note_inexact_paths(
        self, sender: Aperture, receiver: Aperture, place: Tensor, paths: Paths, is_los: Tensor
    ) -> None:
        """Keep a warning if the paths that we cannot make exact are too short, or too far from the origin."""
        powers = self._amplitudes(sender, receiver, paths).abs().square().sum((0, 1, 2))
        shares = powers / powers.sum()

        rounding = _rounding(sender, place)
        if rounding > self._wavelength / 100 and shares[~is_los].sum() > NOTABLE_SHARE:
            self.warnings.setdefault(
                "rounding",
                f"Sionna works in single precision, which so far from the scene's origin rounds positions to "
                f"{rounding / self._wavelength:.2g} wavelengths. The phases of the traced paths are off by as much; "
                "move the scene, so that its origin lies among the devices",
            )
        if not self._is_synthetic:
            return
        fraunhofer = 2 * (sender.size + receiver.size) ** 2 / self._wavelength
        near_share = float(shares[~is_los & (paths.lengths[0, 0] < fraunhofer)].sum())
        if near_share > NOTABLE_SHARE:
            self.warnings.setdefault(
                "near field",
                f"{near_share:.0%} of a link's power takes paths that are shorter than its arrays' Fraunhofer distance "
                f"of {fraunhofer:.3g} m. Only the line of sight is exact there, and the others are taken as plane "
                "waves; use a smaller surface, or synthetic_array=False",
            )

    def link(self, sender: Aperture, receiver: Aperture, place: Tensor) -> Tensor:
        """Return the link `[N_f, receiving antennas, sending antennas]` to the receiver at `place` `[3]`."""
        paths = self._trace(sender, receiver, place)
        if not self._is_synthetic:
            none_exact = torch.zeros(paths.gains.shape[-1], dtype=torch.bool, device=CPU)
            self._note_inexact_paths(sender, receiver, place, paths, is_los=none_exact)
            return self._summed(sender, receiver, paths)
        is_los = _is_line_of_sight(sender, place, paths)
        self._note_inexact_paths(sender, receiver, place, paths, is_los)
        los = _as_spherical_waves(sender, receiver, place, paths.where(is_los))
        others = _as_plane_waves(sender, receiver, paths.where(~is_los))
        return self._summed(sender, receiver, los) + self._summed(sender, receiver, others)


def _rounding(sender: Aperture, place: Tensor) -> float:
    """Return the gap in metres between neighbouring single-precision coordinates, at the farther device."""
    farthest = max(*map(abs, sender.array.centre), float(place.abs().max()))
    return float(np.spacing(np.float32(farthest)))


def _is_line_of_sight(sender: Aperture, place: Tensor, paths: Paths) -> Tensor:
    """Tell which of the paths between the arrays' centres are straight, also through a wall."""
    _, lengths, departures, arrivals = (field[0, 0] for field in paths)
    towards = place - place.new_tensor(sender.array.centre)
    miss = (departures * lengths[:, None] - towards).norm(dim=-1)
    is_aimed = miss < LOS_TOLERANCE * lengths + 2 * _rounding(sender, place)
    return is_aimed & ((departures + arrivals).norm(dim=-1) < LOS_TOLERANCE)


def _as_spherical_waves(sender: Aperture, receiver: Aperture, place: Tensor, paths: Paths) -> Paths:
    """Give straight paths each pair of antennas' own distance and direction."""
    towards = place - place.new_tensor(sender.array.centre)
    vectors = ((towards + receiver.offsets)[:, None] - sender.offsets)[:, :, None]
    lengths = vectors.norm(dim=-1)
    directions = vectors / lengths[..., None]
    return Paths(paths.gains * paths.lengths / lengths, lengths, directions, -directions)


def _as_plane_waves(sender: Aperture, receiver: Aperture, paths: Paths) -> Paths:
    """Spread paths between the arrays' centres over their antennas, as plane waves."""
    at_receiver = (receiver.offsets @ paths.arrivals[0, 0].T)[:, None]
    at_sender = sender.offsets @ paths.departures[0, 0].T
    return paths._replace(lengths=paths.lengths - at_receiver - at_sender)


def carrier_of(scene: Any) -> float:
    """Return a scene's carrier in Hz. It is held in single precision, so its shortest decimals are what was set."""
    return float(str(np.array(scene.frequency).ravel()[0]))
