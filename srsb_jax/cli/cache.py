"""Keep compiled programs between runs of the command."""

import os
import warnings
from pathlib import Path


def keep_compiled_programs() -> None:
    """Call before JAX is imported. JAX's own variables, such as JAX_ENABLE_COMPILATION_CACHE=0, take precedence."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(home) / "srsb-jax" / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")
    # A cache that cannot be used costs only time.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
