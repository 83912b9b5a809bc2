"""`PowerFit`: an ask/tell optimiser for one power reading per setting. This method is ours.

It is a Kalman filter on the amplitude (kalman.py), which probes by tempered Thompson sampling.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from zosga_torch.arrays import Array, as_real, like, squared
from zosga_torch.checks import InputError, require_choice, require_count
from zosga_torch.compute import memory_bytes
from zosga_torch.power import readings
from zosga_torch.power.best import best_for_one, best_for_several
from zosga_torch.power.control import as_setting, check_levels, paths_of, setting_of
from zosga_torch.power.kalman import AmplitudeFilter, blocks_of
from zosga_torch.tracking import ordinary_torch

STATE_FORMAT = 1
FIRST_READINGS = 16
"""They are at random settings, and set the scale."""
REPEATED_SETTINGS = 8
"""After 2N readings, so many settings are asked for twice, which shows a lag."""
MOST_ELEMENTS = 2**16
MOST_TEMPERATURE = 2.0
SPIKE = 3.0
"""A first amplitude counts as at most so many times their median."""
DIRECT_SHARE = 0.5
QUIET_SHARE = 0.1
"""Random probes pay where the direct path has this share of the reflected power, and the noise this of the spread."""


class PowerFit:
    """An ask/tell optimiser for a surface whose receiver reports only a power. It has nothing to tune.

    It assumes that the surface reflects once, and that its elements turn the phase evenly. There may be a direct path
    or none. The settings that it asks for are probes, a few dB below `result`.

    Args:
        theta: A setting `[..., N]`, which is the `result` until readings come. It sets the device, and whether you get
            tensors or NumPy arrays. Leading axes are independent surfaces.
        levels: A setting holds the integers from 0 to `levels` − 1, in the order of their phase. Without, radians.
        objective: With several users, `"mean_db"` raises their mean in dB, and `"max_min"` the weakest.
        memory: Follow a channel that changes, by forgetting what is older than about this many readings. It should
            be at least four times the number of elements.
        seed: Chooses the probes.

    >>> optimiser = PowerFit(np.zeros(4), levels=2)
    >>> for _ in range(30):  # a direct path and four reflected ones, of which two arrive inverted
    ...     optimiser.tell(20 * np.log10(abs(1 + (-1.0) ** optimiser.ask() @ [0.1, -0.1, -0.1, 0.1])))
    >>> optimiser.result()
    array([0, 1, 1, 0])
    """

    @ordinary_torch()
    def __init__(
        self,
        theta: Array,
        *,
        levels: int | None = None,
        objective: str = "mean_db",
        memory: int | None = None,
        seed: int = 0,
    ) -> None:
        self._levels = check_levels(levels)
        require_choice("objective", objective, ("mean_db", "max_min"))
        if memory is not None:
            require_count("memory", memory)
        require_count("seed", seed, least=0, most=2**63 - 1)
        start = as_setting("theta", theta, self._levels)
        require_count("the number of elements, which is theta's last axis,", start.shape[-1], most=MOST_ELEMENTS)
        require_count("the number of surfaces, along theta's other axes,", start.shape[:-1].numel())
        self._kind = start.new_empty(0) if isinstance(theta, Tensor) else None
        self._dtype = as_real("theta", theta).dtype if levels is None else torch.int64
        self._batch = start.shape[:-1]
        self._elements = start.shape[-1]
        self._start = start.reshape(-1, self._elements).clone()
        self._is_max_min = objective == "max_min"
        self._memory = memory
        self._seed = int(seed)
        self._require_room(users=1)

        self.steps = 0
        """The number of readings so far."""
        self._own_steps = 0  # the latest readings in a row that were at settings that it asked for
        self._has_user_axis = False
        self._asked: Tensor | None = None
        self._filter: AmplitudeFilter | None = None
        self._first_settings = self._start.new_empty(0, *self._start.shape)
        self._last_setting = self._start
        # In dB, [T, B, K]. With the first reading, they get its number of users.
        self._first_readings = self._start.new_empty(0, len(self._start), 1)
        self._latest_readings = self._first_readings
        self._unit_db = self._start.new_zeros(len(self._start), 1)

    def ask(self) -> Array:
        """Return the setting to measure next, `[..., N]`. Asking again gives the same."""
        if self._asked is None:
            with ordinary_torch():
                self._asked = self._next_setting()
        return self._for_caller(self._asked)

    @ordinary_torch()
    def tell(self, power_db: Array, setting: Array = None) -> None:
        """Learn from one reading. Bad input raises `ValueError` and changes nothing, so you can measure again.

        Args:
            power_db: `[...]`, or `[..., users]`, in dB on any reference that stays the same.
            setting: Where it was measured, `[..., N]`. By default that is what `ask` gave.
        """
        told = self._checked_readings(power_db)
        measured_at = self._checked_setting(setting)
        is_own = self._asked is not None and torch.equal(measured_at, self._asked)
        self._own_steps = self._own_steps + 1 if is_own else 0
        self._asked = None
        self._last_setting = measured_at
        if not self.steps:
            self._has_user_axis = told.ndim > len(self._batch)
        told = told.reshape(1, len(self._start), -1)
        if not self.steps:
            self._first_readings = told[:0]
            self._latest_readings = told[:0]
        self._latest_readings = torch.cat([self._latest_readings[-2 * REPEATED_SETTINGS :], told])
        self.steps += 1

        if self._filter is None:
            self._first_settings = torch.cat([self._first_settings, measured_at[None]])
            self._first_readings = torch.cat([self._first_readings, told])
            if self.steps == FIRST_READINGS:
                self._begin_filtering()
        else:
            self._learn(self._filter, measured_at, told[0])
        fault = self._fault()
        if fault:
            warnings.warn(fault, stacklevel=3)

    @ordinary_torch()
    def result(self) -> Array:
        """Return the best setting that it knows, `[..., N]`. Before the 16th reading, it is the best one read."""
        if self._filter is not None:
            return self._for_caller(self._best(self._filter.mean))
        if not self.steps:
            return self._for_caller(self._start)
        merits = self._first_readings.amin(-1) if self._is_max_min else self._first_readings.mean(-1)
        return self._for_caller(self._first_settings.take_along_dim(merits.argmax(0)[None, :, None], 0)[0])

    @ordinary_torch()
    def predict(self, settings: Array) -> Array:
        """Return the reading that it expects at settings `[..., N]`, which may have more axes in front of theta's."""
        if self._filter is None:
            raise InputError(f"predict needs {FIRST_READINGS} readings, and there have been {self.steps}")
        given = self._broadcast("settings", settings)
        each = [self._filter.power(self._paths(one)) for one in given.reshape(-1, *self._start.shape)]
        power_db = 10 * torch.stack(each).double().log10() + self._unit_db
        return like(self._kind, power_db.reshape((*given.shape[:-1], -1) if self._has_user_axis else given.shape[:-1]))

    def state_dict(self) -> dict[str, Any]:
        """Return the state as tensors and integers only, so that `torch.load(..., weights_only=True)` reads it."""
        state = {"format": STATE_FORMAT, "steps": self.steps, **self._options()}
        state |= {name: int(getattr(self, f"_{name}")) for name in COUNTS}
        state |= {name: getattr(self, f"_{name}").clone() for name in TENSORS}
        if self._filter is not None:
            state |= {name: getattr(self._filter, name).clone() for name in OF_THE_FILTER}
        return state

    @ordinary_torch()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Continue exactly where `state_dict` was taken. Build the optimiser with the same options first."""
        if state.get("format") != STATE_FORMAT:
            raise InputError(
                f"this release reads state format {STATE_FORMAT}, not {state.get('format')}; upgrade zosga-torch"
            )
        names = [*TENSORS, *OF_THE_FILTER] if state.get("steps", 0) >= FIRST_READINGS else list(TENSORS)
        if state.keys() != {"format", "steps", *self._options(), *COUNTS, *names}:
            raise InputError(f"the state holds {sorted(state)}, which is not that of a PowerFit")
        for name, ours in self._options().items():
            if state[name] != ours:
                raise InputError(f"the state has {name}={state[name]}, and this optimiser {ours}; use the same options")
        tensors = {name: torch.as_tensor(state[name], device=self._start.device).clone() for name in names}
        self._filter = AmplitudeFilter(*[tensors[name] for name in OF_THE_FILTER]) if "root" in tensors else None
        for name in COUNTS:
            setattr(self, f"_{name}", int(state[name]))
        for name in TENSORS:
            setattr(self, f"_{name}", tensors[name])
        self.steps = int(state["steps"])
        self._asked = None

    def _options(self) -> dict[str, int]:
        return {"levels": self._levels or 0, "elements": self._elements, "surfaces": len(self._start)}

    def _require_room(self, users: int) -> None:
        blocks, size = blocks_of(self._elements + 1)
        needed = 4 * len(self._start) * users * blocks * size**2
        free = memory_bytes(self._start.device)
        if needed > free / 2:
            raise InputError(
                f"{len(self._start):,} surface(s) of {self._elements:,} elements with {users} user(s) need "
                f"{needed / 1e9:.1f} GB, and as much again for a state_dict, and {free / 1e9:.1f} GB are free; drive "
                "fewer surfaces at a time, or groups of elements together"
            )

    def _for_caller(self, setting: Tensor) -> Array:
        return like(self._kind, setting.reshape(*self._batch, -1).to(self._dtype, copy=True))

    def _checked_readings(self, power_db: Array) -> Tensor:
        told = readings.as_readings(power_db).to(self._start.device, copy=True)
        batch = list(self._batch)
        if self.steps:
            shape = [*batch, self._first_readings.shape[-1]] if self._has_user_axis else batch
            if list(told.shape) != shape:
                raise InputError(f"power_db must have shape {shape}, as the first reading had; got {list(told.shape)}")
        elif batch not in (list(told.shape), list(told.shape[:-1])) or not told.numel():
            raise InputError(
                f"power_db must have theta's batch shape {batch}, or an axis of users too; got {list(told.shape)}"
            )
        else:
            self._require_room(users=told.numel() // len(self._start))
        return told

    def _broadcast(self, name: str, settings: Array) -> Tensor:
        given = as_setting(name, settings, self._levels, self._elements).to(self._start.device)
        try:
            shape = torch.broadcast_shapes(given.shape[:-1], self._batch)
        except RuntimeError:
            shape = None
        if shape is None or shape[len(shape) - len(self._batch) :] != self._batch:
            raise InputError(f"{name} {list(given.shape)} must fit theta's batch shape {list(self._batch)}")
        return given.expand(*shape, -1)

    def _checked_setting(self, setting: Array) -> Tensor:
        if setting is None:
            if self._asked is None:
                raise InputError("call ask() before each tell(), or say where you measured with setting=")
            return self._asked
        given = self._broadcast("setting", setting)
        if given.shape[:-1] != self._batch:
            raise InputError(
                f"tell takes one setting {[*self._batch, self._elements]} at a time; got {list(given.shape)}"
            )
        return given.reshape(self._start.shape).clone()

    def _paths(self, setting: Tensor) -> Tensor:
        return paths_of(setting, self._levels).to(torch.complex64)

    def _generator(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, self.steps, purpose])

    def _normal(self, purpose: int, *shape: int) -> Tensor:
        return torch.from_numpy(self._generator(purpose).standard_normal(shape, np.float32)).to(self._start.device)

    def _random_setting(self) -> Tensor:
        uniform = torch.from_numpy(self._generator(0).random(self._start.shape)).to(self._start.device)
        return (uniform * self._levels).floor() if self._levels else (2 * uniform - 1) * math.pi

    def _best(self, gains: Tensor) -> Tensor:
        if gains.shape[1] == 1:
            return setting_of(best_for_one(gains[:, 0], self._levels), self._levels)
        units = 10 ** ((self._unit_db - self._unit_db.amax(-1, keepdim=True)) / 20)
        z = best_for_several(gains * units[..., None].float(), self._levels, self._is_max_min)
        return setting_of(z, self._levels)

    @property
    def _since_repeats(self) -> int:
        return self.steps - max(FIRST_READINGS, 2 * self._elements)

    def _next_setting(self) -> Tensor:
        fit = self._filter
        if fit is None:
            return self._rounded(self._random_setting())
        if 0 < self._since_repeats < 2 * REPEATED_SETTINGS and self._since_repeats % 2 and self._own_steps:
            return self._last_setting
        temperature = min(MOST_TEMPERATURE, math.sqrt(min(self.steps, self._memory or math.inf) / self._elements) / 2)
        setting = self._best(fit.sample(self._normal(1, *fit.root.shape[:-1]), temperature))
        if self._levels != 2 and self._since_repeats > 2 * REPEATED_SETTINGS and self.steps % 2:
            setting = torch.where(_gains_from_random_probes(fit), self._random_setting(), setting)
        return self._rounded(setting)

    def _rounded(self, setting: Tensor) -> Tensor:
        """Return a setting as the caller will get it."""
        return setting.to(self._dtype).double()

    def _begin_filtering(self) -> None:
        median_db = self._first_readings.median(0).values
        amplitudes = (10 ** ((self._first_readings - median_db) / 20)).clamp(max=SPIKE)
        unit = amplitudes.mean(0)
        self._unit_db = median_db + 20 * unit.log10()
        amplitudes = (amplitudes / unit).float()
        spread = amplitudes.var(0) + 0.001
        self._filter = AmplitudeFilter.first(spread, self._normal(2, *spread.shape, self._elements + 1, 2))
        for setting, amplitude in zip(self._first_settings, amplitudes, strict=True):
            self._filter.tell(self._paths(setting), amplitude)

    def _learn(self, fit: AmplitudeFilter, setting: Tensor, power_db: Tensor) -> None:
        fit.tell(self._paths(setting), (10 ** ((power_db - self._unit_db).clamp(max=120) / 20)).float())
        period = max(1, self._elements // 4)
        if self._memory and self.steps % period == 0:
            fit.forget(math.exp(-period / self._memory))

    def _fault(self) -> str | None:
        if self.steps == FIRST_READINGS:
            return readings.first_fault(self._first_readings)
        if self._own_steps < len(self._latest_readings):
            return None
        if self._since_repeats == 2 * REPEATED_SETTINGS + 1:
            return readings.lag_by_one(self._latest_readings)
        if self.steps == self._own_steps == max(16 * FIRST_READINGS, 8 * self._elements):
            return readings.show_no_gain(self._first_readings, self._latest_readings)
        return None


COUNTS = ("seed", "own_steps", "has_user_axis")
TENSORS = ("start", "last_setting", "first_settings", "first_readings", "latest_readings", "unit_db")
OF_THE_FILTER = [field.name for field in fields(AmplitudeFilter)]


def _gains_from_random_probes(fit: AmplitudeFilter) -> Tensor:
    """Tell for each surface `[B, 1]` whether random probes pay.

    Near the best fine phases the amplitude hardly depends on them. Against a direct path, random probes do, and show
    them unless the noise is high.
    """
    powers = squared(fit.mean)
    has_direct_path = powers[..., 0] > DIRECT_SHARE * powers[..., 1:].sum(-1)
    return (has_direct_path & (fit.noise < QUIET_SHARE * fit.spread)).all(-1, keepdim=True)
