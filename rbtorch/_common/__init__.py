"""What every part shares: argument checks, clips in windows, safe outputs and progress bars."""
