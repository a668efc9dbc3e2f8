"""What every layer needs: errors, the journal of a run, threads and compiled kernels."""
