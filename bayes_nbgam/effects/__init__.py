"""What a fitted model implies: predictions, curves, effects and contrasts."""
