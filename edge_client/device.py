"""The device: the firmware's limits, applied to every answer."""

import os
import time

from .epsilon import UNIT, billionths
from .errors import BudgetSpent, ClockWrong, NotAllowed, Rejected, UnknownSurvey
from .frames import encode
from .ledger import Ledger
from .randomiser import randomise
from .storage import Folder, Memory

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Mapping
    from typing import Any

    from .survey import Survey

_CLOCK_IS_SET = 1_704_067_200  # 2024. Boards start at 1970, 2000, 2015 or 2021.


def _unix_time() -> float:
    return time.time() + (946_684_800 if time.gmtime(0)[0] == 2000 else 0)


def _limit(value: float, name: str) -> int:
    try:
        amount = billionths(str(value))
        if amount <= UNIT * UNIT:
            return amount
    except ValueError:
        pass
    raise ValueError("%s must be a number from 0 to 1e9" % name)


def _several(values: "Any") -> "list[Any]":
    return [values] if isinstance(values, (str, bytes)) else list(values)


class Device:
    """One device's budget and outbox, kept in the folder `state`.

    max_epsilon  the largest ε of one report
    budget       the total ε, for the device's life
    renew_every  seconds; gives the whole budget anew in each such period
    private      names of features that no survey may have in the clear
    pinned       the only survey ids to answer, as hex or bytes
    outbox       how many frames may wait to be sent
    clock        gives the Unix time in seconds, in place of the system's clock
    """

    def __init__(
        self,
        state: "str | os.PathLike[str] | Memory",
        max_epsilon: float,
        budget: float,
        *,
        renew_every: "int | None" = None,
        private: "Iterable[str]" = (),
        pinned: "str | bytes | Iterable[str | bytes] | None" = None,
        outbox: int = 64,
        clock: "Callable[[], float]" = _unix_time,
    ) -> None:
        if not state or isinstance(state, bytes):
            raise ValueError("state must name a folder")
        self._storage = state if isinstance(state, Memory) else Folder(str(state))
        self._max_epsilon = _limit(max_epsilon, "max_epsilon")
        self._budget = _limit(budget, "budget")
        if renew_every is not None and (type(renew_every) is not int or renew_every < 1):
            raise ValueError("renew_every must be whole seconds")
        if type(outbox) is not int or not 0 < outbox <= 4096:
            raise ValueError("outbox must be from 1 to 4096")
        self._renew_every, self._outbox, self._clock = renew_every, outbox, clock
        self._private = _several(private)
        self._pinned = None
        if pinned is not None:
            ids = _several(pinned)
            self._pinned = [bytes.fromhex(i) if isinstance(i, str) else i for i in ids]
            if any(len(i) != 8 for i in self._pinned):
                raise ValueError("a survey id is 16 hex digits")

    @property
    def remaining(self) -> float:
        """The ε left in the budget."""
        ledger = self._read()[1]
        self._renew(ledger, int(self._clock()))
        return max(0, self._budget - ledger.spent) / UNIT

    @property
    def pending(self) -> int:
        """The number of frames that wait to be sent."""
        return self._read()[1].pending()

    def record(self, survey: "Survey", y: object, x: "Mapping[str, object] | None" = None) -> None:
        """Randomise one reading, and store the spend and the frame together. Nothing is sent.

        Raises a subclass of Refused, ValueError for an unusable public feature, or OSError if the
        state cannot be stored.
        """
        self._check(survey)
        frame = encode(survey.id, os.urandom(12), [randomise(survey, y, x)])
        while True:
            token, ledger = self._read()
            self._spend(ledger, survey)
            ledger.queue(frame, self._outbox)
            if self._storage.write(token, ledger.encode()):
                return

    def flush(
        self,
        send: "Callable[[bytes], object]",
        on_rejected: "Callable[[OSError], object] | None" = None,
    ) -> int:
        """Pass each waiting frame to `send`, oldest first, and return how many it took.

        If `send` raises Rejected or UnknownSurvey, `on_rejected` is given the error and the other
        frames go on. Any other error ends the flush and is raised; unsent frames stay as they are.
        """
        done = b""  # Frame ids, back to back.
        unknown: list[bytes] = []
        sent = 0
        try:
            for frame in self._read()[1].frames():
                if frame[4:12] in unknown:
                    continue
                try:
                    send(frame)
                    done += frame[14:26]
                    sent += 1
                except (Rejected, UnknownSurvey) as error:
                    if isinstance(error, Rejected):
                        done += frame[14:26]
                    else:
                        unknown.append(frame[4:12])
                    if on_rejected:
                        on_rejected(error)
        finally:
            while done or unknown:
                token, ledger = self._read()
                before = ledger.held, len(ledger.outbox)
                ledger.settle(done, unknown)
                unchanged = before == (ledger.held, len(ledger.outbox))
                if unchanged or self._storage.write(token, ledger.encode()):
                    break
        return sent

    def _read(self) -> "tuple[Any, Ledger]":
        token, record = self._storage.read()
        return token, Ledger(record)

    def _check(self, survey: "Survey") -> None:
        if self._pinned is not None and survey.id not in self._pinned:
            raise NotAllowed("the survey %r is not pinned" % survey.name)
        if survey.cost > self._max_epsilon:
            raise NotAllowed("epsilon %g is over max_epsilon" % survey.epsilon)
        for feature in survey.features:
            if survey.public and feature.name in self._private:
                raise NotAllowed("the private feature %r would go in the clear" % feature.name)

    def _spend(self, ledger: Ledger, survey: "Survey") -> None:
        if survey.period or self._renew_every:
            now = int(self._clock())
            if now < _CLOCK_IS_SET:
                raise ClockWrong("the clock is not set")
            if now < ledger.latest:
                raise ClockWrong("the clock is %d s behind the last answer" % (ledger.latest - now))
            self._renew(ledger, now)
            ledger.latest = now
        ledger.note_answer(survey.id, survey.period)
        ledger.spent += survey.cost
        if ledger.spent > self._budget:
            raise BudgetSpent("epsilon %g is over the budget left" % survey.epsilon)

    def _renew(self, ledger: Ledger, now: int) -> None:
        if self._renew_every and now // self._renew_every > ledger.latest // self._renew_every:
            ledger.spent = 0
