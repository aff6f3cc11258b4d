"""A stand-in for the devices that answers at once. What a run then takes is the host's own work."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from srsb_jax.engine.compiling import Scan
from srsb_jax.engine.reducing import Packed
from srsb_jax.estimators.recording import Trace

_answers: ContextVar[list[tuple[Trace, Packed | None]] | None] = ContextVar("answers", default=None)


@contextmanager
def standing_in() -> Iterator[None]:
    """The devices run one launch, and every later one gets a copy of its answer. Use it for repeats of one run only."""
    token = _answers.set([])
    try:
        yield
    finally:
        _answers.reset(token)


def or_stand_in(execute: Scan) -> Scan:
    """`execute` itself, unless this thread is within `standing_in`."""
    answers = _answers.get()
    if answers is None:
        return execute

    def stand_in(chunks: np.ndarray) -> tuple[Trace, Packed | None]:
        if not answers:
            answers.append(execute(chunks))
        return answers[0]

    return stand_in
