"""Per-replication results that survive an interrupted run."""

import hashlib
import io
import json
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from srsb_jax.errors import InputError
from srsb_jax.files import check_writable, write_whole
from srsb_jax.version import SAMPLER_VERSION

FORMAT = 1
_SECONDS_BETWEEN_SAVES = 1.0

Columns = dict[str, np.ndarray]


def fingerprint(settings: Any, arrays: Any) -> str:
    """A hash of JSON-like settings and a pytree of arrays."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
    for leaf in jax.tree.leaves(arrays):
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(str(array.shape).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """A NumPy `.npz` file with the results of the first replications. Across hosts, process 0 alone touches it."""

    def __init__(self, path: str | Path, identity: str) -> None:
        self.path, self.identity, self._due = Path(path), identity, 0.0
        if jax.process_index() == 0:
            check_writable(self.path)

    def load(self) -> Columns:
        content = self.path.read_bytes() if jax.process_index() == 0 and self.path.exists() else b""
        if jax.process_count() > 1:
            size = int(multihost_utils.broadcast_one_to_all(np.int32(len(content))))
            shared = multihost_utils.broadcast_one_to_all(np.frombuffer(content.ljust(size + 1), np.uint8))
            content = np.asarray(shared, np.uint8).tobytes()[:size]
        if not content:
            return {}
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                columns = dict(file)
            version, sampler, identity = (columns.pop(name).item() for name in ("format", "sampler", "identity"))
        except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile):
            raise self.refusal("is not a checkpoint, or is damaged") from None
        if version > FORMAT:
            raise self.refusal("was written by a newer release of srsb-jax")
        if sampler != SAMPLER_VERSION:
            raise self.refusal("was written by a release whose sampler draws differently")
        if identity != self.identity:
            raise self.refusal("belongs to a run with other data, settings or seed")
        return columns

    def save(self, columns: Columns, *, finished: bool) -> None:
        """Write at most once a second, and never for more than a twentieth of the time."""
        began = time.monotonic()
        if jax.process_index() > 0 or (began < self._due and not finished):
            return
        content = io.BytesIO()
        np.savez(content, format=FORMAT, sampler=SAMPLER_VERSION, identity=self.identity, **columns)  # type: ignore[arg-type]
        write_whole(self.path, content.getvalue())
        self._due = began + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))

    def refusal(self, cause: str) -> InputError:
        return InputError(f"{self.path} {cause}. It was left as it is; give this run another checkpoint path.")
