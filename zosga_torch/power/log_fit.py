"""`fit_power_log`: a model of the received power, from a finished log."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from zosga_torch.arrays import Array, fixed_noise, like, squared
from zosga_torch.checks import InputError, require_count
from zosga_torch.power import readings
from zosga_torch.power.best import best_for_one, climb_by_single_changes
from zosga_torch.power.control import Groups, as_setting, check_levels
from zosga_torch.power.retrieval import Fit, retrieve
from zosga_torch.progress import progress_bar
from zosga_torch.tracking import ordinary_torch

FOLDS = 5
LEAST_ROWS = 2 * FOLDS
MOST_ELEMENTS = 4096
MOST_LOG_ENTRIES = 2**25
"""The rows times the elements, or with `shape` times three times as many."""
LEAST_NOISE_SHARE = 0.01
COUPLING_PRIOR = 3.0
MOST_LEVERAGE = 0.5
"""The fit's variance at a random setting, over a reading's. T random rows give about N/(T − N)."""
MOST_ERROR_RATIO = 0.8
SEARCHED_STARTS = 16
FINE_LEVELS = 64


class Model(NamedTuple):
    """h is a sum over the groups' z, and over the products of the `pairs` `[2, pairs]` of them."""

    pairs: Tensor
    noise_share: float = LEAST_NOISE_SHARE
    """The noise's variance over the reflected power. It sets the strength of the prior."""

    def terms(self, z: Tensor) -> Tensor:
        return torch.cat([z, z[..., self.pairs[0]] * z[..., self.pairs[1]]], -1)

    def fit(self, z: Tensor, amplitudes: Tensor, earlier: Fit | None) -> Fit:
        terms = self.terms(z)
        prior = amplitudes.new_full(terms.shape[1:], self.noise_share * z.shape[1])
        prior[0] = LEAST_NOISE_SHARE
        prior[z.shape[1] :] *= COUPLING_PRIOR
        return retrieve(terms, amplitudes, prior, earlier)


class Validated(NamedTuple):
    """A model, its fit without each stretch of rows, and what those predict there."""

    model: Model
    fits: list[Fit]
    predicted_db: Tensor


@dataclass(frozen=True)
class PowerModel:
    """What `fit_power_log` returns. Powers and errors are in dB."""

    best: Array
    """The best setting `[N]` by the model. If the log does not determine that, it is the best one that was read."""
    best_db: float
    """The power to expect there."""
    best_error_db: float
    """How far off that may be: `error_db`, and the disagreement between fits to different rows."""
    error_db: float
    """The rms error on stretches of rows that the fit has not seen. A repeated setting counts once, by its mean."""
    trivial_error_db: float
    """The same for the mean of the other rows."""
    held_out_db: Array
    """Those predictions, `[rows]`."""
    is_determined: bool
    has_coupling: bool
    """Whether the products of neighbours lowered the error, and so are in the model."""
    groups: Array
    """`[N]`: elements that always move together share a number from 1. Those that never move have 0."""
    _groups: Groups = field(repr=False)
    _model: Model = field(repr=False)
    _fit: Fit = field(repr=False)
    _unit_db: float = field(repr=False)

    @ordinary_torch()
    def predict(self, settings: Array) -> Array:
        """Return the power `[...]` that it expects at settings `[..., N]`. They must keep the `groups` together."""
        given = as_setting("settings", settings, self._groups.levels, len(self.groups))
        power_db = self._fit.power_db(self._model.terms(self._groups.paths(given.cpu()))).double() + self._unit_db
        return like(settings, power_db.to(given.device))


def require_size(rows: int, elements: int, has_shape: bool) -> None:
    entries = rows * elements * (3 if has_shape else 1)
    if elements > MOST_ELEMENTS or entries > MOST_LOG_ENTRIES:
        raise InputError(
            f"a log of {rows:,} rows of {elements:,} elements is past the limit of {MOST_ELEMENTS:,} elements, and of "
            f"{MOST_LOG_ENTRIES:,} for the rows times the elements, or a third of that with a shape; keep fewer rows"
        )
    if rows < LEAST_ROWS:
        raise InputError(f"a log needs at least {LEAST_ROWS} rows, so that some can be held out; got {rows}")


def _checked_shape(shape: Sequence[int], elements: int) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise InputError(f"shape must be the surface's (rows, columns); got {shape!r}")
    for length in shape:
        require_count("shape", length)
    if shape[0] * shape[1] != elements:
        raise InputError(f"a shape of {shape[0]} x {shape[1]} does not hold the log's {elements} elements")
    return int(shape[0]), int(shape[1])


def _rms(errors: Tensor) -> float:
    return float(errors.square().mean().sqrt())


def _stretches(rows: int) -> list[Tensor]:
    """Return the folds, as masks. Neighbouring rows are often alike, so random folds would flatter a model."""
    folds = min(FOLDS, rows)
    return [torch.arange(rows, device="cpu") * folds // rows == fold for fold in range(folds)]


def _validated(model: Model, z: Tensor, amplitudes: Tensor, earlier: Validated | None, bar: tqdm) -> Validated:
    fits = []
    predictions = []
    for fold, held_out in enumerate(_stretches(len(z))):
        fits.append(model.fit(z[~held_out], amplitudes[~held_out], earlier.fits[fold] if earlier else None))
        predictions.append(fits[-1].power_db(model.terms(z[held_out])))
        bar.update()
    return Validated(model, fits, torch.cat(predictions))


def _best_model(z: Tensor, power_db: Tensor, pairs: Tensor, progress: bool) -> tuple[Validated, Fit]:
    """Return the model with the least held-out error, and its fit to all rows. A first fit shows the noise."""
    amplitudes = 10 ** (power_db / 20)
    fits = FOLDS * (3 if pairs.numel() else 2) + 1
    with progress_bar(fits, "fit", progress) as bar:
        first = _validated(Model(pairs[:, :0]), z, amplitudes, None, bar)
        noise = (10 ** (first.predicted_db / 20) - amplitudes).square().mean()
        share = float((noise / (2 * amplitudes.var() + 1e-12)).clamp(LEAST_NOISE_SHARE, 1))
        tried = [_validated(Model(pairs[:, :0], share), z, amplitudes, first, bar)]
        if pairs.numel():
            tried.append(_validated(Model(pairs, share), z, amplitudes, tried[0], bar))
        best = min(tried, key=lambda each: _rms(each.predicted_db - power_db))
        fit = best.model.fit(z, amplitudes, best.fits[0])
        bar.update()
    return best, fit


def _merged_repeats(settings: Tensor, power_db: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct settings in their order, their mean readings, and each row's place among them.

    A repeat shows nothing new of the model, and a row that is held out must take its repeats along.
    """
    places: dict[bytes, int] = {}
    numbers = [places.setdefault(row.tobytes(), len(places)) for row in (settings + 0.0).numpy()]
    place = torch.tensor(numbers, device=settings.device)
    distinct = settings.new_empty(len(places), settings.shape[1]).index_copy_(0, place, settings)
    return distinct, torch.bincount(place, power_db) / torch.bincount(place), place


def _leverage(z: Tensor) -> float:
    """Return the mean of zᴴ (ZᴴZ)⁻¹ z over random settings, which is that matrix's trace."""
    return float(torch.linalg.eigvalsh((z.mH @ z).to(torch.complex128)).clamp(min=1e-9).reciprocal().sum())


def _best_paths(model: Model, fit: Fit, z: Tensor, levels: int | None) -> Tensor:
    """Return the best z: exactly without coupling, and else by single changes from there and from good rows."""
    paths = z.shape[1]
    best = best_for_one(fit.gains[:paths], levels)
    best = best * best[0].conj()
    if not model.pairs.numel():
        return best
    coupling = fit.gains.new_zeros(paths, paths).index_put_(tuple(model.pairs), fit.gains[paths:])
    coupling = coupling + coupling.T

    def merits(z: Tensor, factors: Tensor) -> Tensor:
        parts = z * (fit.gains[:paths] + z @ coupling)
        parts[..., 0] = 0  # the direct path stays
        return squared((model.terms(z) @ fit.gains)[..., None, None] + parts[..., None] * (factors - 1)).log()

    good_rows = z[fit.power_db(model.terms(z)).argsort(descending=True)[:SEARCHED_STARTS]]
    shaken = best_for_one(fit.gains[:paths] * (1 + 0.7 * fixed_noise(z.new_empty(SEARCHED_STARTS, paths))), levels)
    starts = torch.cat([best[None], good_rows, shaken * shaken[:, :1].conj()])
    ends = climb_by_single_changes(starts, levels or FINE_LEVELS, merits)
    return ends[fit.power_db(model.terms(ends)).argmax()]


def _obstacle(z: Tensor, error_db: float, trivial_error_db: float) -> str | None:
    """Say why the log does not determine the model, and what to measure instead."""
    rows, paths = z.shape
    if _leverage(z) > MOST_LEVERAGE:
        return (
            f"its {rows} distinct settings are too few, or too much alike as in a greedy search, for {paths - 1} "
            f"unknown gains. Measure at least {8 * paths} random settings, or let PowerFit choose about {4 * paths}"
        )
    if error_db > MOST_ERROR_RATIO * trivial_error_db:
        return (
            f"on held-out rows it errs by {error_db:.2f} dB, and their mean by {trivial_error_db:.2f}. Check the "
            "levels, that each reading belongs to its row, and that the room stood still; then measure more random "
            "settings"
        )
    return None


@ordinary_torch()
def fit_power_log(
    settings: Array,
    power_db: Array,
    *,
    levels: int | None = 2,
    shape: Sequence[int] | None = None,
    progress: bool = True,
) -> PowerModel:
    """Fit the power |a₀ + Σ a_n c_n|² + floor to a log, and find the best setting.

    It warns if the log does not determine that model. It works on the CPU, and returns the kind of `settings`.

    Args:
        settings: `[rows, N]`, in the order in which they were measured.
        power_db: `[rows]`, in dB on any one reference.
        levels: A setting holds the integers from 0 to `levels` − 1, in the order of their phase. None is radians.
        shape: The surface's `(rows, columns)`, counted row by row. With it, coupling between neighbours is tried.
        progress: `False` shows no progress, even in a long call.
    """
    levels = check_levels(levels)
    given = as_setting("settings", settings, levels)
    told = readings.as_readings(power_db).cpu()
    if given.ndim != 2 or told.shape != given.shape[:1]:
        raise InputError(f"settings must be [rows, N] and power_db [rows]; got {list(given.shape)}, {list(told.shape)}")
    rows, elements = given.shape
    require_size(rows, elements, shape is not None)
    grid = None if shape is None else _checked_shape(shape, elements)
    groups = Groups.of(given.cpu(), levels)
    fault = readings.never_change(told) or readings.look_linear(told)
    if fault or not groups.count:
        raise InputError(fault or "all rows have the same setting, so there is nothing to learn; vary it")
    for doubt in filter(None, (readings.sit_on_a_floor(told), readings.may_be_linear(told), readings.stands_out(told))):
        warnings.warn(doubt, stacklevel=3)

    distinct, told, place = _merged_repeats(given.cpu(), told)
    z = groups.paths(distinct)
    unit_db = float(told.max() + 10 * (10 ** ((told - told.max()) / 10)).mean().log10())
    relative_db = (told - unit_db).float()
    pairs = groups.of_elements.new_empty(2, 0) if grid is None else groups.neighbours(grid)
    (model, fold_fits, held_out_db), fit = _best_model(z, relative_db, pairs, progress)
    error_db = _rms(held_out_db - relative_db)
    trivial_error_db = _rms(torch.cat([relative_db[fold] - relative_db[~fold].mean() for fold in _stretches(len(z))]))

    obstacle = _obstacle(z, error_db, trivial_error_db)
    if obstacle:
        message = f"the log cannot determine the model, so the best setting is only the best that was read: {obstacle}"
        warnings.warn(message, stacklevel=3)
        best = distinct[told.argmax()]
        best_db = float(told.max())
        disagreement = 0.0
    else:
        best_z = _best_paths(model, fit, z, levels)
        best = groups.setting(best_z)
        best_db = float(fit.power_db(model.terms(best_z))) + unit_db
        by_folds = torch.stack([each.power_db(model.terms(best_z)) for each in fold_fits]) + unit_db
        disagreement = (FOLDS - 1) ** 0.5 * _rms(by_folds - best_db)  # the jackknife's
    return PowerModel(
        best=like(settings, (best.long() if levels else best.clone()).to(given.device)),
        best_db=best_db,
        best_error_db=(error_db**2 + disagreement**2) ** 0.5,
        error_db=error_db,
        trivial_error_db=trivial_error_db,
        held_out_db=like(settings, (held_out_db.double()[place] + unit_db).to(given.device)),
        is_determined=obstacle is None,
        has_coupling=bool(model.pairs.numel()),
        groups=like(settings, groups.of_elements.to(given.device, copy=True)),
        _groups=groups,
        _model=model,
        _fit=fit,
        _unit_db=unit_db,
    )
