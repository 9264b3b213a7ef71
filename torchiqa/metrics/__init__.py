"""Named metrics, one file each, and the registry that builds them from specs."""
