"""The samples of each column, smoothed and screened, segment by segment."""
