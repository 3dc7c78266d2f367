"""Files and histograms, whatever analysis they belong to."""
