"""Take recordings through the methods in batches: options, cache, workers, devices and resuming."""
