"""What passes between steps, as plain objects in atomic units."""
