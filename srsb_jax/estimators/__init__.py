"""What is estimated: estimands, the records that they rest on, and their variances."""
