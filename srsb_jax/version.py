"""The package's version, and the sampler's."""

VERSION = "0.1.0"

# Raise this whenever a seed starts to give other draws. Stored experiments and checkpoints record it.
SAMPLER_VERSION = 1
