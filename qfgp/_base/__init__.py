"""What every layer needs, without torch: errors, types, progress and safe writing."""
