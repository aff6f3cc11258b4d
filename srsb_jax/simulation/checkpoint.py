"""The checkpoint's file: a NumPy `.npz` with the results of a run's first replications.

Format 1 has `format`, `sampler`, `identity` and the columns. Format 2 adds `about`, the JSON of an `Origin`. Where that
also lists the `columns`, a file that lacks one is damaged.
"""

import hashlib
import io
import json
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from srsb_jax.aliases import Tree
from srsb_jax.computing.tracing import is_key
from srsb_jax.errors import InputError
from srsb_jax.output.files import check_writable, write_whole
from srsb_jax.simulation.trial import Results
from srsb_jax.version import POOL_VERSION

FORMAT = 2
_SECONDS_BETWEEN_SAVES = 1.0
_COLUMNS = {"estimates", "std_errors", "freedom", "fallback", "empty", "balanced"}
_PATH_COLUMNS = {"assignments", "outcomes"}
OTHER_RUN = "belongs to a run with other data, settings or seed"


class CheckpointError(InputError):
    """The file cannot be used. That ends a sweep, which a failing point does not."""


def refusal(path: Path, cause: str) -> CheckpointError:
    return CheckpointError(f"{path} {cause}. It was left as it is; give this run another checkpoint path.")


class Origin(NamedTuple):
    """How the stored replications were made. Format 1 says none of this."""

    independent: bool | None = None
    effects: list[float] | None = None  # the population's true ones
    functions: tuple[str, str] | None = None  # how the user's functions were traced, and a hash of the result
    samplers: list[tuple[int, int]] | None = None  # from which replication on each version of the sampler drew


def fingerprint(settings: object, arrays: Tree) -> str:
    """A hash of JSON-like settings and a pytree of arrays."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True, default=str).encode())
    for leaf in jax.tree.leaves(arrays):
        array = np.ascontiguousarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        digest.update(str(array.shape).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Across hosts, process 0 alone touches the file."""

    def __init__(self, path: str | Path, identity: str) -> None:
        self.path = Path(path)
        self.identity = identity
        self._due = 0.0
        if jax.process_index() == 0:
            check_writable(self.path)

    def load(self, keep_paths: bool) -> tuple[Results, Origin] | None:
        if not (content := shared_content(self.path)):
            return None
        expected = _COLUMNS | _PATH_COLUMNS if keep_paths else _COLUMNS
        try:
            columns = _arrays(content)
            version, sampler, identity = (columns.pop(name).item() for name in ("format", "sampler", "identity"))
            newer = version > FORMAT
            if version == 2:
                about = json.loads(columns.pop("about").item())
                expected = set(about.pop("columns", expected))
                origin = Origin(**about)
            else:
                origin = Origin(samplers=[(0, sampler)])
        except Exception:  # a flipped bit can make the readers raise nearly anything
            raise refusal(self.path, "is not a checkpoint, or is damaged") from None
        if newer:
            raise refusal(self.path, "was written by a newer release of srsb-jax")
        if identity != self.identity:
            raise refusal(self.path, OTHER_RUN)
        if not expected <= set(columns) or len({values.shape[:1] for values in columns.values()}) > 1:
            raise refusal(self.path, "is not a checkpoint, or is damaged")
        return columns, origin

    def save(self, columns: Results, origin: Origin, *, finished: bool) -> None:
        """Write at most once a second, and never for more than a twentieth of the time."""
        began = time.monotonic()
        if jax.process_index() > 0 or (began < self._due and not finished):
            return
        content = io.BytesIO()
        about = json.dumps(origin._asdict() | {"columns": list(columns)})
        np.savez(content, format=FORMAT, sampler=POOL_VERSION, identity=self.identity, about=about, **columns)  # type: ignore[arg-type]
        write_whole(self.path, content.getvalue())
        self._due = began + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))


def shared_content(path: Path) -> bytes:
    """What process 0 reads, in every process. It is empty if there is no file."""
    content = b""
    if jax.process_index() == 0 and path.exists():
        content = path.read_bytes()
    if jax.process_count() == 1:
        return content
    from jax.experimental import multihost_utils

    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(content))))
    shared = multihost_utils.broadcast_one_to_all(np.frombuffer(content.ljust(size + 1), np.uint8))
    return np.asarray(shared, np.uint8).tobytes()[:size]


def _arrays(content: bytes) -> Results:
    """Each member is read to its end, where its checksum is tested. `np.load` stops where the header tells it to."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
    return {name: np.load(member, allow_pickle=False) for name, member in members.items()}
