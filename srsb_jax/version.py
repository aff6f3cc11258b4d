"""The package's version, and the sampler's."""

VERSION = "0.2.0"

# Raise this when a seed starts to give a live period another draw. Each stored assignment records it.
SAMPLER_VERSION = 1
# Raise this when a seed starts to give a simulation other replications. Checkpoints record it.
POOL_VERSION = 4
