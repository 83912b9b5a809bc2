"""A user's classes, as written against the second release."""

from zosga_torch import ChannelModel, Links


class Hall(ChannelModel):
    """`streams` is its own argument, and was no setting of a scenario then."""

    def __init__(self, gain, streams=1):
        self._gain, self._users = gain, 2 * streams

    def links(self, fixed, fresh):
        irs_user = self._gain * (fixed.gaussian(self._users, 5) + 0.3 * fresh.gaussian(self._users, 5))
        return Links(1e-5 * fresh.gaussian(self._users, 3), irs_user, 1e-3 * fixed.gaussian(5, 3))
