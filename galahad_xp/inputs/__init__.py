"""From whatever a caller passes to checked arrays on one device, and the way back."""
