"""What every metric shares: options, specs, input checks and the base classes."""
