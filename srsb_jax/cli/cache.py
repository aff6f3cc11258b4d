"""Keep compiled programs between runs of the command. A cache that cannot be used costs only time."""

import os
import re
from contextlib import suppress
from pathlib import Path

_FOLDER = "JAX_COMPILATION_CACHE_DIR"


def keep_compiled_programs() -> None:
    """Call before JAX is imported. JAX's own variables, such as JAX_ENABLE_COMPILATION_CACHE=0, take precedence."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
    if _FOLDER in os.environ:
        return
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    with suppress(OSError):
        # What is in it is run, so nobody else may write there. Another user's folder fails here, and is not used.
        for folder in (home / "srsb-jax", home / "srsb-jax" / "compiled"):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            folder.chmod(0o700)
        os.environ[_FOLDER] = str(folder)


def replace_damaged_program(warning: str) -> bool:
    """Whether JAX's warning is about the cache. JAX never overwrites an entry, so one that it cannot read must go."""
    found = re.match(r"Error (reading|writing) persistent compilation cache entry for '(\w+)'", warning)
    if found and found[1] == "reading" and os.environ.get(_FOLDER):
        with suppress(OSError):
            for entry in Path(os.environ[_FOLDER]).glob(f"{found[2]}-*"):  # the warning does not say which
                entry.unlink()
    return bool(found)
