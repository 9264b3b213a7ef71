"""Many files: pairing, batching, sharding and score files."""
