"""From laboratory files to settings, curves and a sized pump."""
