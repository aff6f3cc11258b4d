"""The one kernel: `init`, `assign` and `observe`, for a batch of replications and for a JAX program of your own."""
