"""Online dump and restore: every claim with its graph and owner."""
