"""One assignment: candidates drawn in batches as packed bits, and scored in one shot."""
