"""What every stage needs: arrays, seeds, threads, executors, limits and cautions."""
