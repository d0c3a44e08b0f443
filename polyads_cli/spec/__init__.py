"""What the user asked for: formulas, options and config files."""
