"""Noisy estimates of the effective channel."""

import math

import torch
from torch import Tensor

from zosga_torch.arrays import squared
from zosga_torch.channel.geometry import from_db
from zosga_torch.channel.streams import Purpose, Streams


def estimate(channels: Tensor, error_db: float, streams: Streams, purpose: Purpose, step: int) -> Tensor:
    """Ĥ_km = H_km + e_km for channels `[P, B, ..., K, M]`, with independent e_km ~ CN(0, ε ‖h_k‖² / M).

    So an error's variance lies ε = `error_db` from the mean power of that user's entries in that channel.
    """
    settings, count, *own = channels.shape
    errors = streams.gaussian(purpose, step, settings * math.prod(own)).reshape(count, settings, *own)
    deviation = squared(channels).sum(-1, keepdim=True).sqrt() * math.sqrt(from_db(error_db) / own[-1])
    return channels + torch.view_as_complex(torch.view_as_real(errors.transpose(0, 1)) * deviation[..., None])
