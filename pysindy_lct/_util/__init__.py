"""What every part needs: limits, files, workers, compilation and warnings."""
