"""What every package needs: checks of arguments, warnings, caches, cores and safe writing."""
