"""Running the chains on threads and MPI ranks until they suffice, with checkpoints.

The chains are judged only at set iterations, so neither the threads, the ranks nor an interruption change the outcome.
"""

import time
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from vcest.gibbs.chain import Chain, Publish, batch_length
from vcest.gibbs.draws import Draws, Mixing
from vcest.gibbs.drift import DriftCheck
from vcest.gibbs.moments import BATCHES, Moments
from vcest.gibbs.sampler import Sampler
from vcest.params.schema.methods import Gibbs
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Array
from vcest.runtime.cost import duration
from vcest.runtime.signals import uninterrupted
from vcest.runtime.threads import parallel
from vcest.store.checkpoint import Checkpoint
from vcest.store.migrations import with_named_arrays

Item = TypeVar("Item")

CHECKPOINT_SECONDS = 60
_SLICE_SECONDS = 0.5  # that a chain runs before the others, and a signal, have their turn
_LONGEST_UNWATCHED = 2048  # iterations between looks for drift
_ROUNDING = 1e-4  # that a chain's errors may have gathered, as a share of the largest
_BURN_IN_SHARES = (1 / 8, 1 / 4, 1 / 2)
_WORTH_THREADS = 5000  # observations; with fewer, the interpreter's lock is held most of the time


@dataclass(frozen=True)
class Outcome:
    """``draws`` and ``moments`` still hold the burn-in. It ends where the batch ``first_batch`` begins."""

    draws: Draws
    moments: list[Moments]
    iterations: int
    burn_in: int
    first_batch: int
    mixing: Mixing
    drift: str | None


class Sampling:
    """Each rank has some of the chains."""

    def __init__(self, sampler: Sampler, settings: Gibbs, publish: Publish, checkpoint: Checkpoint | None) -> None:
        self._model = sampler.model
        self._settings = settings
        self._checkpoint = checkpoint
        self._last = self._settings.iterations or self._settings.max_iterations
        self._is_threaded = self._model.observations.count >= _WORTH_THREADS
        numbers = range(self._settings.chains)[ranks.share(self._settings.chains)]
        self._chains = parallel(lambda number: Chain(sampler, settings, publish, number), numbers, self._is_threaded)
        self._target = self._next_stop(0)
        stored = checkpoint.load() if checkpoint else None
        if checkpoint and stored and not self._restore(sampler, stored):
            checkpoint.pass_over()
            self._chains = [Chain(sampler, settings, publish, number) for number in numbers]
        self._saved_at = time.monotonic()
        self._began = (time.monotonic(), self._reached())
        self._mixing: Mixing | None = None
        self._judged_at = 0

    def _restore(self, sampler: Sampler, stored: dict[str, Array]) -> bool:
        """Go on from the stored chains. Returns whether they are this model's, on all ranks."""
        fits = all(_of_all_ranks([_restore_chain(chain, sampler, stored) for chain in self._chains]))
        if fits:
            self._target = int(stored["target"])
        return fits

    def finish(self) -> Outcome:
        settings = self._settings
        drift_check = DriftCheck(self._model)
        while True:
            self._advance()
            draws = Draws(self._model, np.array(_of_all_ranks([chain.samples for chain in self._chains])))
            drift = drift_check.complaint(draws)
            is_last = bool(drift) or self._target >= self._last
            if is_last or (settings.iterations is None and self._is_judged(self._target)):
                burn_in, first_batch, mixing = self._choose_burn_in(draws)
                self._mixing = mixing
                self._judged_at = self._target
                if is_last or mixing.suffices(settings.ess):
                    break
            self._target = self._next_stop(self._target)
        if not drift and not mixing.suffices(settings.ess):
            self._save()
        moments = _of_all_ranks([chain.moments for chain in self._chains])
        return Outcome(draws, moments, self._target, burn_in, first_batch, mixing, drift)

    def _is_judged(self, iteration: int) -> bool:
        """At the end of every second batch, once half of them are filled."""
        batches, rest = divmod(iteration - (self._settings.burn_in or 0), batch_length(self._settings, iteration))
        return not rest and batches >= BATCHES // 2 and batches % 2 == 0

    def _next_stop(self, iteration: int) -> int:
        first = self._settings.burn_in or 0
        stride = min(2 * batch_length(self._settings, iteration + 1), _LONGEST_UNWATCHED)
        return min(iteration + stride - (iteration - first) % stride, self._last)

    def _choose_burn_in(self, draws: Draws) -> tuple[int, int, Mixing]:
        """Its iterations and batches: the user's, or the shortest that suffices, or else the one that leaves most."""
        settings = self._settings
        if settings.burn_in is not None:
            return settings.burn_in, 0, draws.after(settings.burn_in).mixing()
        length = batch_length(settings, self._target)
        choices = []
        for share in _BURN_IN_SHARES:
            batches = min(int(np.ceil(share * self._target / length)), self._target // (2 * length))
            choices.append((batches * length, batches, draws.after(batches * length).mixing()))
            mixing = choices[-1][2]
            if settings.ess and mixing.suffices(settings.ess):
                return choices[-1]
        return max(choices, key=lambda choice: np.nan_to_num(choice[2].ess))

    def _reached(self) -> int:
        """The iteration that all chains have made."""
        return min(_of_all_ranks([chain.state.iteration for chain in self._chains]))

    def _advance(self) -> None:
        """All chains to the target. A stopped run of several ranks keeps its last regular checkpoint."""
        try:
            while (reached := self._reached()) < self._target:
                self._show_progress(reached)
                with uninterrupted():
                    parallel(lambda chain: chain.advance(self._target, _SLICE_SECONDS), self._chains, self._is_threaded)
                if ranks.gathered(time.monotonic() > self._saved_at + CHECKPOINT_SECONDS)[0]:
                    self._save()
        except KeyboardInterrupt:
            if ranks.count() == 1:
                self._save()
            raise

    def _save(self) -> None:
        if self._checkpoint:
            parts = _of_all_ranks([chain.stored() for chain in self._chains])
            self._checkpoint.save({"target": self._target} | {key: part[key] for part in parts for key in part})
        self._saved_at = time.monotonic()

    def _show_progress(self, reached: int) -> None:
        settings = self._settings
        text = f"sampling: iteration {reached:,}"
        needed: float | None = settings.iterations
        if self._mixing and self._mixing.ess > 0:
            text += f", effective samples {self._mixing.ess:.0f} of {settings.ess}, R-hat {self._mixing.rhat:.3f}"
            needed = min(self._judged_at * settings.ess / self._mixing.ess, self._last)
        began, first = self._began
        if needed and first < reached < needed:
            text += f", at least {duration((time.monotonic() - began) * (needed - reached) / (reached - first))} left"
        journal.progress(text.replace("at least under", "under"))


def _restore_chain(chain: Chain, sampler: Sampler, stored: dict[str, Array]) -> bool:
    """Whether the stored chain is one of this model: it has its shapes and its fixed levels, and e = y - Xb - Zu.

    The sampler only ever updates the errors, so if another version coded a term otherwise, they would stay wrong.
    """
    fresh = chain.stored()
    stored = with_named_arrays(stored, chain.number, fresh)
    if any(name not in stored or stored[name].shape[1:] != values.shape[1:] for name, values in fresh.items()):
        return False
    try:
        chain.restore(stored)
    except ValueError:  # other numbers of levels or records
        return False
    model = sampler.model
    state = chain.state
    solutions = sampler.solutions(state)
    fixed = zip(solutions[: len(model.fixed)], model.fixed_part.estimable)
    if state.iteration and not all(np.array_equal(b != 0, is_estimable) for b, is_estimable in fixed):
        return False
    errors = state.errors * model.observations.observed
    misfit = (state.response - model.fitted_values(solutions)) * model.observations.observed - errors
    return bool((np.abs(misfit).max(0) <= _ROUNDING * np.abs(errors).max(0)).all())


def _of_all_ranks(items: list[Item]) -> list[Item]:
    return [item for part in ranks.gathered(items) for item in part]
