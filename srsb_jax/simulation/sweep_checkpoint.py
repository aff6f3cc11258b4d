"""A sweep's checkpoint: a text file with a line for each finished run.

In format 1 the first line is `srsb-jax sweep 1`. Each other line is the SHA-256 of an `Entry`'s JSON, a space, and that
JSON. A line that is cut short or damaged is passed over, and its run is done again. The run that is under way keeps
its replications in a checkpoint of its own beside this file.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.engine.job import EstimatingJob
from srsb_jax.output.files import check_writable, write_whole
from srsb_jax.simulation.checkpoint import OTHER_RUN, Origin, fingerprint, refusal, shared_content
from srsb_jax.simulation.resuming import CHANGED, are_traced_alike, check_origin, identity_of, origin_of
from srsb_jax.simulation.trial import Trial

FORMAT = 1
_HEADING = b"srsb-jax sweep "
_ARCHIVE = b"PK"


class Entry(NamedTuple):
    """A finished run. Its `place` is the number of its point, and the name of its design."""

    place: str
    identity: str
    origin: Origin
    figures: dict[str, float]
    warnings: list[str]


class SweepCheckpoint:
    """Across hosts, process 0 alone touches the files."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._first_run = None
        content = self._content()
        if content.startswith(_ARCHIVE):  # earlier releases gave the path to the sweep's first run
            self._first_run = self.path
            self.path = self.path.with_name(f"{self.path.name}.table")
            content = self._content()
        self._entries = self._parse(content) if content else {}

    def finished(self, place: str, trial: Trial, job: EstimatingJob) -> Entry | None:
        """The stored run, once it is clear that it is this one. It is done again where only that can tell."""
        entry = self._stored(place, trial)
        if entry is None:
            return None
        if entry.identity != _identity(trial):
            raise refusal(self.path, f"{OTHER_RUN}, or with its grid in another order")
        origin = origin_of(trial, job)
        check_origin(self.path, entry.origin, origin, job.estimator.data.scale)
        if origin.functions and not are_traced_alike(entry.origin, origin):
            return None
        # Earlier releases took the truth over other periods, and so gave some runs a false bias.
        if not (trial.population.is_sampled or np.isclose(entry.figures["truth"], trial.truths(job)[0], 1e-4)):
            return None
        return entry

    def _stored(self, place: str, trial: Trial) -> Entry | None:
        """Earlier releases did not name a design after its sampler."""
        unnamed = f"{place.split()[0]} {trial.design.name}" if trial.name == trial.design.label else place
        earlier = self._entries.get(unnamed)
        return self._entries.get(place, earlier if earlier and earlier.identity == _identity(trial) else None)

    def path_of_run(self, trial: Trial) -> Path:
        """Where the run that is under way keeps its replications."""
        if self._first_run and not self._entries:
            return self._first_run
        return self.path.with_name(f"{self.path.name}.{identity_of(trial)[:12]}.npz")

    def add(self, place: str, trial: Trial, job: EstimatingJob, figures: dict[str, float], warnings: list[str]) -> None:
        replications = self.path_of_run(trial)
        earlier = self._stored(place, trial)
        if earlier and not _agree(earlier.figures, figures):
            if jax.process_index() == 0:
                replications.unlink(missing_ok=True)
            raise refusal(self.path, CHANGED)
        self._entries[place] = entry = Entry(place, _identity(trial), origin_of(trial, job), figures, warnings)
        if jax.process_index() > 0:
            return
        if not self.path.exists() or not self.path.stat().st_size:
            write_whole(self.path, _HEADING + str(FORMAT).encode())
        text = json.dumps(entry).encode()
        with self.path.open("ab") as file:
            file.write(b"\n" + _checksum(text) + b" " + text)  # the break comes first, and so ends a line that was cut
            file.flush()
            os.fsync(file.fileno())
        if replications != self._first_run:
            replications.unlink(missing_ok=True)

    def _content(self) -> bytes:
        if jax.process_index() == 0:
            check_writable(self.path)
        return shared_content(self.path)

    def _parse(self, content: bytes) -> dict[str, Entry]:
        heading, *lines = content.splitlines()
        version = heading.removeprefix(_HEADING)
        if version == heading or not version.isdigit():
            raise refusal(self.path, "is not a checkpoint, or is damaged")
        if int(version) > FORMAT:
            raise refusal(self.path, "was written by a newer release of srsb-jax")
        parts = (line.partition(b" ") for line in lines)
        entries = [Entry(*json.loads(text)) for checksum, _, text in parts if checksum == _checksum(text)]
        return {entry.place: entry._replace(origin=Origin(*entry.origin)) for entry in entries}


def _agree(then: dict[str, float], now: dict[str, float]) -> bool:
    """Whether the estimates' variance and the statistics' means are the same, but for Monte Carlo error."""
    names = [name for name in then.keys() & now.keys() if name == "variance" or name.endswith("_mean")]
    return not any(
        abs(then[name] - now[name]) > 6 * np.hypot(then[error], now[error]) + 1e-3 * abs(now[name])
        for name in names
        if (error := f"{name}_mc_error") in then
    )


def _identity(trial: Trial) -> str:
    """That of its replications, and all that turns them into figures."""
    predictor = trial.estimation.variance.predictor
    probe = f"{predictor(np.sqrt(np.arange(9.0))):.9g}" if callable(predictor) else None
    return fingerprint([identity_of(trial), trial.replications.number, trial.estimation.hypothesis.level, probe], ())


def _checksum(text: bytes) -> bytes:
    return hashlib.sha256(text).hexdigest().encode()
